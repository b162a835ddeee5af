apiVersion: 1
providers:
  - name: voltvar
    type: file
    options: {path: /etc/grafana/dashboards}
