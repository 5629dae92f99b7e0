apiVersion: 1
providers:
  - name: stream-im
    folder: stream-im
    type: file
    options:
      path: /etc/grafana/dashboards
