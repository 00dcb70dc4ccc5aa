# For `promtool test rules`: the instance `well` must raise nothing, and `ill` every alert.
rule_files: [../../deploy/prometheus/rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="keymend", instance="well"}', values: 1x20}
      - {series: 'up{job="keymend", instance="ill"}', values: 1x5 0x15}
      - {series: 'keymend_linked{instance="well"}', values: 1x14 0 1x5}
      - {series: 'keymend_linked{instance="ill"}', values: 1x5 0x15}
      - {series: 'keymend_state_writable{instance="well"}', values: 1x20}
      - {series: 'keymend_state_writable{instance="ill"}', values: 0x20}
      - {series: 'keymend_site_restored{instance="well"}', values: 0x20}
      - {series: 'keymend_site_restored{instance="ill"}', values: 1x20}
      - {series: 'keymend_authentication_bits_left{instance="well"}', values: 8000000x20}
      - {series: 'keymend_authentication_bits_left{instance="ill"}', values: 2000000-100000x20}
      - {series: 'keymend_certificate_expiry_timestamp_seconds{instance="well"}', values: 2700000x20}
      - {series: 'keymend_certificate_expiry_timestamp_seconds{instance="ill"}', values: 2500000x20}
      - {series: 'keymend_dask_certificate_expiry_timestamp_seconds{instance="well"}', values: 2700000x20}
      - {series: 'keymend_dask_certificate_expiry_timestamp_seconds{instance="ill"}', values: 2500000x20}
      - {series: 'keymend_blocks_total{instance="well", outcome="reconciled"}', values: 0+100x20}
      - {series: 'keymend_blocks_total{instance="well", outcome="qber_limit"}', values: 0+2x20}
      - {series: 'keymend_blocks_total{instance="well", outcome="authentication_failed"}', values: 0x20}
      - {series: 'keymend_blocks_total{instance="ill", outcome="reconciled"}', values: 0+100x20}
      - {series: 'keymend_blocks_total{instance="ill", outcome="qber_limit"}', values: 0+10x20}
      - {series: 'keymend_blocks_total{instance="ill", outcome="authentication_failed"}', values: 0x5 1x15}
      - {series: 'keymend_dask_workers{instance="well"}', values: 2x20}
      - {series: 'keymend_dask_workers{instance="ill"}', values: 2x20}
      - {series: 'keymend_dask_fallbacks_total{instance="well"}', values: 0x10 3x10}
      - {series: 'keymend_dask_fallbacks_total{instance="ill"}', values: 0+5x20}
      - {series: 'keymend_etsi_certificate_expiry_timestamp_seconds{instance="well"}', values: 2700000x20}
      - {series: 'keymend_etsi_certificate_expiry_timestamp_seconds{instance="ill"}', values: 2500000x20}
      - {series: 'keymend_stored_key_bits{instance="well"}', values: 1000000x20}
      - {series: 'keymend_stored_key_bits{instance="ill"}', values: 1000000x20}
      - {series: 'keymend_delivered_key_bits_total{instance="well"}', values: 0+500000x20}
      - {series: 'keymend_delivered_key_bits_total{instance="ill"}', values: 0+5000000x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{instance="ill"}', value: 12}
