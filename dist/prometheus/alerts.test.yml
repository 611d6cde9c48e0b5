# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: a server that is cut off is the only one accused
    interval: 1m
    input_series:
      - { series: 'glamour_cell_server_up{job="glamour", instance="a", server="a"}', values: 1x5 }
      - { series: 'glamour_cell_server_up{job="glamour", instance="b", server="a"}', values: 1x5 }
      - { series: 'glamour_cell_server_up{job="glamour", instance="c", server="a"}', values: 0x5 }
      - { series: 'glamour_cell_server_up{job="glamour", instance="a", server="c"}', values: 0x5 }
      - { series: 'glamour_cell_server_up{job="glamour", instance="b", server="c"}', values: 0x5 }
      - { series: 'glamour_cell_server_up{job="glamour", instance="c", server="c"}', values: 1x5 }
      - { series: 'glamour_cell_quorum{job="glamour", instance="a"}', values: 1x5 }
      - { series: 'glamour_cell_quorum{job="glamour", instance="c"}', values: 0x5 }
    alert_rule_test:
      - { eval_time: 3m, alertname: GlamourNoQuorum }
      - eval_time: 3m
        alertname: GlamourServerDown
        exp_alerts:
          - exp_labels: { job: glamour, server: c, severity: warning }
            exp_annotations: { summary: Server c does not answer its peers. }

  - name: a pool that fills up
    interval: 1m
    input_series:
      - { series: 'glamour_pool_size_bytes{instance="a", pool="default"}', values: 100x20 }
      - { series: 'glamour_pool_available_bytes{instance="a", pool="default"}', values: 50 5x19 }
    alert_rule_test:
      - { eval_time: 5m, alertname: GlamourPoolNearlyFull }
      - eval_time: 15m
        alertname: GlamourPoolNearlyFull
        exp_alerts:
          - exp_labels: { instance: a, pool: default, severity: warning }
            exp_annotations: { summary: The pool default on a has 5% left. }
