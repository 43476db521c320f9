# Unit tests of alerts.yml, for `promtool test rules`. Each has an instance that must alert, and one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: A change ages without end, or is folded every minute
    interval: 1m
    input_series:
      - {series: 'depthrank_oldest_unfolded_change_seconds{instance="bad"}', values: 0+60x20}
      - {series: 'depthrank_oldest_unfolded_change_seconds{instance="good"}', values: 45+0x20}
    alert_rule_test:
      # The age first exceeds 600 seconds at minute 11.
      - {alertname: DepthrankStaleFold, eval_time: 15m, exp_alerts: []}
      - alertname: DepthrankStaleFold
        eval_time: 16m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: bad has a change that has not been folded for over 10 minutes.}

  - name: Every fold fails, or only one
    interval: 1m
    input_series:
      - {series: 'depthrank_fold_failures_total{instance="bad"}', values: 0+2x10}
      - {series: 'depthrank_fold_failures_total{instance="good"}', values: 0 0 1+0x8}
    alert_rule_test:
      - alertname: DepthrankFoldFailures
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: Folds keep failing on bad.}

  - name: The queue stays full, or overflows in one burst
    interval: 1m
    input_series:
      - {series: 'depthrank_queue_rejections_total{instance="bad"}', values: 0+5x15}
      - {series: 'depthrank_queue_rejections_total{instance="good"}', values: 0 500+0x14}
    alert_rule_test:
      - {alertname: DepthrankQueueFull, eval_time: 4m, exp_alerts: []}
      - alertname: DepthrankQueueFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: bad keeps refusing requests because its queue is full.}

  - name: The store stays down, or fails once
    interval: 30s
    input_series:
      - {series: 'depthrank_store_errors_total{instance="bad"}', values: 0+1x20}
      - {series: 'depthrank_store_errors_total{instance="good"}', values: 0 3+0x19}
    alert_rule_test:
      - {alertname: DepthrankStoreErrors, eval_time: 2m, exp_alerts: []}
      - alertname: DepthrankStoreErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: Calls from bad to the store keep failing.}

  - name: The key file stays invalid, or is corrected
    interval: 1m
    input_series:
      - {series: 'depthrank_key_file_invalid{instance="bad"}', values: 0 1 1}
      - {series: 'depthrank_key_file_invalid{instance="good"}', values: 0 1 0}
    alert_rule_test:
      - alertname: DepthrankKeyFileInvalid
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "bad rejected its key file. It still accepts the old keys, and could not restart."}

  - name: One job is lost, or many fail for their own reasons
    interval: 1m
    input_series:
      - {series: 'depthrank_background_jobs_total{instance="bad", status="lost"}', values: 0 0 1+0x20}
      - {series: 'depthrank_background_jobs_total{instance="good", status="lost"}', values: 0+0x22}
      - {series: 'depthrank_background_jobs_total{instance="good", status="failed"}', values: 0+9x22}
    alert_rule_test:
      - alertname: DepthrankJobsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, status: lost, severity: warning}
            exp_annotations: {summary: bad found a background job whose server has stopped.}
      - {alertname: DepthrankJobsLost, eval_time: 20m, exp_alerts: []}
