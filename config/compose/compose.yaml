# The demo's substation with Mosquitto, Prometheus and Grafana: see docs/deployment.md.
# All share the host's network and listen on its loopback only, which is the one place the simulator will run.
name: voltvar

x-service: &service
  network_mode: host
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]

x-voltvar: &voltvar
  <<: *service
  build: ../..
  read_only: true
  cap_drop: [ALL]
  tmpfs: [/tmp]
  init: true

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    volumes:
      - ../mosquitto/loopback.conf:/mosquitto/config/mosquitto.conf:ro

  plant:
    <<: *voltvar
    command: [plant, /demo/site.yaml]
    healthcheck: {disable: true}
    depends_on: [mosquitto]

  daemon:
    <<: *voltvar
    command: [run, /demo/site.yaml, --log-json]
    volumes:
      - state:/demo/state
      - kernels:/var/cache/voltvar
    depends_on: [mosquitto, plant]

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/voltvar.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

volumes:
  state:
  kernels:
  prometheus:
  grafana:
