# Example Prometheus rules; docs/events.md lists the metrics. Every node reports the store's figures, hence `max`.
groups:
  - name: relaymeter
    rules:
      - alert: RelaymeterDown
        expr: up{job="relaymeter"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses the token."

      - alert: RelaymeterLedgerStalled
        expr: relaymeter_ledger_age_seconds > 30
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot store usage. Check the store and its disk."

      - alert: RelaymeterNodeLost
        expr: max(relaymeter_lost_nodes) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} nodes have crashed and not come back. Start or forget them."

      - alert: RelaymeterWorkerDied
        expr: increase(relaymeter_worker_deaths_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A worker of {{ $labels.instance }} crashed or hung, and its targets reconnected. The log has the cause."

      - alert: RelaymeterDutyStalled
        expr: relaymeter_duty_stalled > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The duty {{ $labels.duty }} of {{ $labels.instance }} makes no progress. The log has the cause."

      - alert: RelaymeterDutyPanicked
        expr: increase(relaymeter_duty_panics_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The duty {{ $labels.duty }} of {{ $labels.instance }} panicked and was started again."

      - alert: RelaymeterDayNotClosed
        expr: max(relaymeter_day_close_delay_seconds) > 900
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A day is still open over 15 minutes after its end. The log has the cause."

      - alert: RelaymeterTasksFailed
        expr: max(relaymeter_tasks{state="failed"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} tasks have given up. See `relaymeter task list --state failed`."

      - alert: RelaymeterTasksOffAir
        expr: max(sum by (instance) (relaymeter_tasks{state=~"retrying|interrupted"})) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} tasks are trying to get back on air."

      - alert: RelaymeterTasksDegraded
        expr: max(relaymeter_degraded_tasks) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} tasks have an output down. See `relaymeter task list --degraded`."

      - alert: RelaymeterManyFailures
        expr: sum(increase(relaymeter_failed_attempts_total[10m])) > 50
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Sources or outputs keep failing."

      - alert: RelaymeterNodeNearlyFull
        expr: relaymeter_node_load > 0.9 * relaymeter_node_capacity
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of its capacity."

      - alert: RelaymeterWebhooksBackedUp
        expr: max(relaymeter_pending_webhook_deliveries) > 100
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} events wait for a receiver. Check the webhooks' delivery logs."

      - alert: RelaymeterAccountsInArrears
        expr: max(relaymeter_accounts_in_arrears) > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} accounts owe money. See `relaymeter account list`."
