# Alerts for Allotment. Name this file under `rule_files` in prometheus.yml.
# Every replica reports the same budgets, so each rule drops `instance`, and one cause makes one alert.
groups:
  - name: allotment
    rules:
      # Only an allocator's first resources have a series of their own. The second half speaks for the rest.
      - alert: AllotmentBudgetNearlySpent
        expr: |
          max without (instance) (allotment_budget_used_ratio) >= 0.8
          or ignoring (resource)
          max without (instance) (allotment_fullest_budget_used_ratio) >= 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.allocator }} has used {{ $value | humanizePercentage }} of
            {{ or $labels.resource "a budget" }}.
          description: See `allotment status {{ $labels.allocator }}`, and top it up if it must last.

      - alert: AllotmentSpendFarFromPlan
        expr: |
          max without (instance) (abs(allotment_budget_used_ratio - allotment_budget_planned_ratio)) > 0.2
          or ignoring (resource)
          max without (instance) (abs(allotment_widest_plan_gap_ratio)) > 0.2
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.allocator }} is off its plan by {{ $value | humanizePercentage }} of
            {{ or $labels.resource "a budget" }}.
          description: The traffic is unlike the samples. Train on recent ones, or turn on `learn`.

      - alert: AllotmentRefitsFailing
        expr: sum without (instance, ending) (increase(allotment_refits_total{ending="failed"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: A refit has failed within the last hour.
          description: The old policy still serves. The service's log has the allocator and the cause.

      # A short failover makes errors for under three minutes, and wakes nobody.
      - alert: AllotmentStorageErrors
        expr: sum without (instance) (increase(allotment_storage_errors_total[2m])) > 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "Calls to Redis keep failing: {{ $labels.kind }}."
          description: Callers get 503. /readyz and the service's log have the reason.

      - alert: AllotmentStorageDown
        expr: allotment_storage_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} gets no answer from Redis."
          description: It refuses every call, and reports no budgets, until Redis is back.

      - alert: AllotmentKeysFileBroken
        expr: allotment_keys_file_good == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot read its keys file."
          description: The last good keys stay in force, so no key can be revoked. The log has the cause.
