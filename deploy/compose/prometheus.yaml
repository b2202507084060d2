global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files:
  - alerts.yaml
scrape_configs:
  - job_name: keyloom
    static_configs:
      - targets: [worker-1:8080, worker-2:8080]
