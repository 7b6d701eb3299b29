# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="steadyd",instance="r1"}', values: 1 1 0x9}
    alert_rule_test:
      - {alertname: SteadydDown, eval_time: 1m}
      - alertname: SteadydDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: r1, job: steadyd}
            exp_annotations:
              summary: "steadyd on r1 does not answer"
  - interval: 1m
    input_series:
      - {series: 'steadyd_session_up{instance="r1",neighbor="a"}', values: 1 1 0x9}
      - {series: 'steadyd_neighbor_disabled{instance="r1",neighbor="a"}', values: 0x11}
      - {series: 'steadyd_session_up{instance="r1",neighbor="b"}', values: 0x11}
      - {series: 'steadyd_neighbor_disabled{instance="r1",neighbor="b"}', values: 1x11}
    alert_rule_test:
      - {alertname: SteadydSessionDown, eval_time: 1m}
      - alertname: SteadydSessionDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, neighbor: a}
            exp_annotations:
              summary: "The session of r1 with a is down"
  - interval: 1m
    input_series:
      - {series: 'steadyd_session_flaps_total{instance="r1",neighbor="a"}', values: 0 0+1x9}
    alert_rule_test:
      - {alertname: SteadydSessionFlapping, eval_time: 1m}
      - alertname: SteadydSessionFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, neighbor: a}
            exp_annotations:
              summary: "The session of r1 with a keeps dropping"
  - interval: 1m
    input_series:
      - {series: 'steadyd_prefix_limit_used{instance="r1",neighbor="a"}', values: 50 50 95x9}
      - {series: 'steadyd_prefix_limit{instance="r1",neighbor="a"}', values: 100x11}
    alert_rule_test:
      - {alertname: SteadydNearPrefixLimit, eval_time: 1m}
      - alertname: SteadydNearPrefixLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, neighbor: a}
            exp_annotations:
              summary: "a sends r1 over 90% of max-prefixes"
  - interval: 1m
    input_series:
      - {series: 'steadyd_last_reload_successful{instance="r1"}', values: 1 1 0x9}
    alert_rule_test:
      - {alertname: SteadydReloadFailed, eval_time: 1m}
      - alertname: SteadydReloadFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1}
            exp_annotations:
              summary: "r1 refused its new configuration and runs the old one"
  - interval: 1m
    input_series:
      - {series: 'steadyd_fib_backlog_routes{instance="r1"}', values: 0 0 7x9}
    alert_rule_test:
      - {alertname: SteadydFibBacklog, eval_time: 1m}
      - alertname: SteadydFibBacklog
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: r1}
            exp_annotations:
              summary: "The kernel of r1 lags behind the chosen routes"
  - interval: 1m
    input_series:
      - {series: 'steadyd_fib_errors_total{instance="r1"}', values: 0 0+1x9}
    alert_rule_test:
      - {alertname: SteadydFibErrors, eval_time: 1m}
      - alertname: SteadydFibErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1}
            exp_annotations:
              summary: "The kernel of r1 refuses routes"
  - interval: 1m
    input_series:
      - {series: 'steadyd_fib_repairs_total{instance="r1"}', values: 0 0 5x9}
    alert_rule_test:
      - {alertname: SteadydFibRepairs, eval_time: 1m}
      - alertname: SteadydFibRepairs
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1}
            exp_annotations:
              summary: "Another program on r1 removes or changes steadyd's routes"
  - interval: 1m
    input_series:
      - {series: 'steadyd_promise_unconditional{instance="r1"}', values: 1x64 0x9}
    alert_rule_test:
      - {alertname: SteadydPromiseConditional, eval_time: 62m}
      - alertname: SteadydPromiseConditional
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: info, instance: r1}
            exp_annotations:
              summary: "The promise at r1 has become conditional: see steadyd show guarantee"
  - interval: 1m
    input_series:
      - {series: 'steadyd_family_prefix_limit_used{instance="r1",neighbor="a",family="ipv6"}', values: 50 50 95x9}
      - {series: 'steadyd_family_prefix_limit{instance="r1",neighbor="a",family="ipv6"}', values: 100x11}
    alert_rule_test:
      - {alertname: SteadydNearFamilyPrefixLimit, eval_time: 1m}
      - alertname: SteadydNearFamilyPrefixLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, neighbor: a, family: ipv6}
            exp_annotations:
              summary: "a sends r1 over 90% of max-prefixes-ipv6"
  - interval: 1m
    input_series:
      - {series: 'steadyd_prefixes_rejected{instance="r1",neighbor="a",reason="limit"}', values: 0 0 7x9}
    alert_rule_test:
      - {alertname: SteadydPrefixesHeld, eval_time: 1m}
      - alertname: SteadydPrefixesHeld
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, neighbor: a, reason: limit}
            exp_annotations:
              summary: "r1 holds routes of a back at its limit"
  - interval: 1m
    input_series:
      - {series: 'steadyd_prefixes_withheld{instance="r1",neighbor="a"}', values: 0 0 7x9}
    alert_rule_test:
      - {alertname: SteadydPrefixesWithheld, eval_time: 1m}
      - alertname: SteadydPrefixesWithheld
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: r1, neighbor: a}
            exp_annotations:
              summary: "r1 would send a more than max-prefixes-out"
  - interval: 1m
    input_series:
      - {series: 'steadyd_rpki_source_up{instance="r1",source="cache"}', values: 1 1 0x9}
    alert_rule_test:
      - {alertname: SteadydRpkiSourceDown, eval_time: 1m}
      - alertname: SteadydRpkiSourceDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, source: cache}
            exp_annotations:
              summary: "r1 gets no new RPKI records from cache"
  - interval: 1m
    input_series:
      - {series: 'steadyd_rpki_has_records{instance="r1"}', values: 1 1 0x9}
    alert_rule_test:
      - {alertname: SteadydRpkiNoRecords, eval_time: 1m}
      - alertname: SteadydRpkiNoRecords
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: r1}
            exp_annotations:
              summary: "r1 has no RPKI records, so it takes invalid routes for not-found"
  - interval: 1m
    input_series:
      - {series: 'steadyd_originated_unanchored{instance="r1"}', values: 0 0 1x9}
    alert_rule_test:
      - {alertname: SteadydOriginatedUnanchored, eval_time: 1m}
      - alertname: SteadydOriginatedUnanchored
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1}
            exp_annotations:
              summary: "r1 sends packets for its own unused addresses back out: set discard-originated"
  - interval: 1m
    input_series:
      - {series: 'steadyd_bmp_up{instance="r1", collector="archive"}', values: 1 1 0x20}
    alert_rule_test:
      - {alertname: SteadydCollectorDown, eval_time: 10m}
      - alertname: SteadydCollectorDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r1, collector: archive}
            exp_annotations:
              summary: "r1 cannot reach its BMP collector archive"
