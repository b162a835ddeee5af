global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard expect this job name. List one target for each daemon.
  - job_name: voltvar
    # For a site with http.tls:
    # scheme: https
    # tls_config: {ca_file: ca.pem}
    static_configs:
      - targets: ["127.0.0.1:8080"]
