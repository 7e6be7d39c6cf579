# Alerts about sketchd, for Prometheus's `rule_files`. They expect a scrape job named "sketchd".

groups:
  - name: sketchd
    rules:
      # Remove this one if sketchd has an Alertmanager receiver, whose alerts also name the cause.
      - alert: SketchdAlertFiring
        expr: sketchd_alerts_firing > 0
        labels: {severity: warning}
        annotations:
          summary: The rule {{ $labels.alert }} is firing. The page at {{ $labels.instance }} says why.

      - alert: SketchdDown
        expr: up{job="sketchd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: sketchd at {{ $labels.instance }} is not answering, and may be missing alerts.

      - alert: SketchdSketchStopped
        expr: sketchd_sketch_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sketch {{ $labels.sketch }} gives no result. The log has the reason.

      - alert: SketchdReceiverFailing
        expr: sketchd_receiver_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Alerts are not reaching the receiver {{ $labels.receiver }}.

      - alert: SketchdAlertsDropped
        expr: increase(sketchd_receiver_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Some alerts will never reach the receiver {{ $labels.receiver }}.

      - alert: SketchdFallingBehind
        expr: min_over_time(sketchd_lag_offsets[5m]) > 10000 and deriv(sketchd_lag_offsets[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The sketch {{ $labels.sketch }} is {{ $value | humanize }} messages behind, and losing ground.

      - alert: SketchdRejectingMessages
        expr: rate(sketchd_rejected_total[5m]) > 0.01 * rate(sketchd_updates_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The sketch {{ $labels.sketch }} cannot read some messages. The dead-letter topic has the reasons.

      - alert: SketchdNeedsAttention
        expr: sketchd_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The page at {{ $labels.instance }} lists a problem, such as a silent broker or a full disk.
