global:
  scrape_interval: 5s

rule_files: [prometheus-rules.yml]

scrape_configs:
  - job_name: sketchd
    static_configs:
      - targets: ["reducer:9464"]
        labels: {role: reducer}
      - targets: ["worker-1:9464", "worker-2:9464"]
        labels: {role: worker}
