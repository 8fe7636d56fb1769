# Prometheus alert rules for remstream. List this file under rule_files, and scrape /metrics of an
# API process in a job named remstream. Every process shows the same stored figures, hence max().
groups:
  - name: remstream
    rules:
      - alert: RemstreamDown
        expr: absent(up{job="remstream"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No API process answers, so no other alert can fire.

      - alert: RemstreamDatabaseDown
        expr: remstream_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the database."

      - alert: RemstreamStreamParked
        expr: max by (stream) (remstream_parked) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} is parked. Its status says why."

      # A stream that only gathers its next batch has a backlog too, so this takes a large one.
      - alert: RemstreamBacklogGrows
        expr: max by (stream) (remstream_backlog_events > 100000 and delta(remstream_backlog_events[15m]) >= 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Workers do not keep up with {{ $labels.stream }}, or it is paused."

      - alert: RemstreamCannotReadKafka
        expr: max by (group, topic) (remstream_consumer_silence_seconds) > 120
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} cannot read {{ $labels.topic }}. See its log, or retire it."

      - alert: RemstreamConsumerLags
        expr: max by (group, topic) (min_over_time(remstream_consumer_lag_messages[15m])) > 10000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} stays behind on {{ $labels.topic }}."

      - alert: RemstreamMessagesLost
        expr: >-
          max by (group, topic) (
            increase(remstream_consumer_lost_messages_total[1h])
            + increase(remstream_consumer_rewinds_total[1h])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: "Kafka lost messages of {{ $labels.topic }}. See /v1/rejected."

      - alert: RemstreamEventsRejected
        expr: max by (stream) (increase(remstream_rejected_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Events for '{{ $labels.stream }}' were set aside. See /v1/rejected."

      - alert: RemstreamRequestsFail
        expr: sum(rate(remstream_http_responses_total{status=~"429|5.."}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The API keeps answering 429 or 5xx.

      - alert: RemstreamEffectsChanged
        expr: max by (stream) (increase(remstream_changes_total[15m])) > 0
        labels: {severity: info}
        annotations:
          summary: "The effects in {{ $labels.stream }} jumped."
