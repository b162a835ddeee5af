ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY service service
COPY simulators simulators
COPY config/cases config/cases
COPY config/demo config/demo
COPY config/examples config/examples
COPY config/sites/north.yaml config/sites/north.yaml
RUN python -m venv /opt/voltvar \
    && /opt/voltvar/bin/pip install --no-cache-dir --constraint constraints.txt '.[dnp3,iec104]'

FROM ${BASE}
COPY --from=build /opt/voltvar /opt/voltvar
COPY config/demo /demo
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin voltvar \
    && mkdir -p /site/state /demo/state /var/cache/voltvar \
    && chown voltvar /site/state /demo/state /var/cache/voltvar
ENV PATH=/opt/voltvar/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/voltvar \
    VOLTVAR_HEALTH_URL=http://127.0.0.1:8080/healthz
USER 10001
WORKDIR /site
VOLUME /site/state
# It asks its own daemon and sends no secret, so a certificate for another name will do.
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["python", "-c", \
    "import os, ssl, urllib.request as u; u.build_opener(u.ProxyHandler({}), u.HTTPSHandler(context=ssl._create_unverified_context())).open(os.environ['VOLTVAR_HEALTH_URL'], timeout=5)"]
ENTRYPOINT ["voltvar"]
CMD ["run", "/site/site.yaml", "--log-json"]
