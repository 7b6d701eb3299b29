# The rules expect steadyd to be scraped by a job named steadyd.
groups:
  - name: steadyd
    rules:
      - alert: SteadydDown
        expr: up{job="steadyd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "steadyd on {{ $labels.instance }} does not answer"
      - alert: SteadydSessionDown
        expr: steadyd_session_up == 0 unless steadyd_neighbor_disabled == 1
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "The session of {{ $labels.instance }} with {{ $labels.neighbor }} is down"
      - alert: SteadydSessionFlapping
        expr: increase(steadyd_session_flaps_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The session of {{ $labels.instance }} with {{ $labels.neighbor }} keeps dropping"
      - alert: SteadydNearPrefixLimit
        expr: steadyd_prefix_limit_used > 0.9 * steadyd_prefix_limit
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.neighbor }} sends {{ $labels.instance }} over 90% of max-prefixes"
      - alert: SteadydNearFamilyPrefixLimit
        expr: steadyd_family_prefix_limit_used > 0.9 * steadyd_family_prefix_limit
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.neighbor }} sends {{ $labels.instance }} over 90% of max-prefixes-{{ $labels.family }}"
      - alert: SteadydPrefixesHeld
        expr: steadyd_prefixes_rejected{reason="limit"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds routes of {{ $labels.neighbor }} back at its limit"
      - alert: SteadydPrefixesWithheld
        expr: steadyd_prefixes_withheld > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} would send {{ $labels.neighbor }} more than max-prefixes-out"
      - alert: SteadydCollectorDown
        expr: steadyd_bmp_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its BMP collector {{ $labels.collector }}"
      - alert: SteadydRpkiSourceDown
        expr: steadyd_rpki_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no new RPKI records from {{ $labels.source }}"
      - alert: SteadydRpkiNoRecords
        expr: steadyd_rpki_has_records == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no RPKI records, so it takes invalid routes for not-found"
      - alert: SteadydOriginatedUnanchored
        expr: steadyd_originated_unanchored > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends packets for its own unused addresses back out: set discard-originated"
      - alert: SteadydReloadFailed
        expr: steadyd_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration and runs the old one"
      - alert: SteadydFibBacklog
        expr: steadyd_fib_backlog_routes > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The kernel of {{ $labels.instance }} lags behind the chosen routes"
      - alert: SteadydFibErrors
        expr: increase(steadyd_fib_errors_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} refuses routes"
      - alert: SteadydFibRepairs
        expr: increase(steadyd_fib_repairs_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Another program on {{ $labels.instance }} removes or changes steadyd's routes"
      - alert: SteadydPromiseConditional
        expr: steadyd_promise_unconditional == 0 and steadyd_promise_unconditional offset 1h == 1
        labels: {severity: info}
        annotations:
          summary: "The promise at {{ $labels.instance }} has become conditional: see steadyd show guarantee"
