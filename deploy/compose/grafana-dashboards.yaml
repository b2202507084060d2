apiVersion: 1
providers:
  - name: keyloom
    type: file
    options:
      path: /etc/grafana/dashboards
