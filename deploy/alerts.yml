# Prometheus alert rules; add this file to `rule_files`. docs/operations.md says what to do about each alert.
groups:
  - name: depthrank
    rules:
      - alert: DepthrankStaleFold
        # A change is normally folded within a minute.
        expr: depthrank_oldest_unfolded_change_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a change that has not been folded for over 10 minutes."
      - alert: DepthrankFoldFailures
        # A failed fold is tried again every 30 seconds, so a lasting fault soon exceeds this.
        expr: increase(depthrank_fold_failures_total[10m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Folds keep failing on {{ $labels.instance }}."
      - alert: DepthrankQueueFull
        expr: increase(depthrank_queue_rejections_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests because its queue is full."
      - alert: DepthrankStoreErrors
        expr: increase(depthrank_store_errors_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Calls from {{ $labels.instance }} to the store keep failing."
      - alert: DepthrankKeyFileInvalid
        expr: depthrank_key_file_invalid == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} rejected its key file. It still accepts the old keys, and could not restart."
      - alert: DepthrankJobsLost
        expr: increase(depthrank_background_jobs_total{status="lost"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found a background job whose server has stopped."
