# Alerts for both daemons. They expect the scrape job to be called keymend.
groups:
  - name: keymend
    rules:
      - alert: KeymendDown
        expr: up{job="keymend"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer. Read its log.

      - alert: KeymendLinkDown
        expr: keymend_linked == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon has no link to its peer. `keymend status` says why.

      - alert: KeymendStateUnwritable
        expr: keymend_state_writable == 0
        labels: {severity: critical}
        annotations:
          summary: No block can be reconciled until the state folder can be written.

      # An eighth of what `keymend init` gives, and of the default pool_level_bits.
      - alert: KeymendPoolLow
        expr: keymend_authentication_bits_left < 2^20
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Fewer than 2,048 pads are left. Distil blocks, or add fresh authentication key at both sites.

      - alert: KeymendKeyStoreLow
        expr: keymend_stored_key_bits < 2^16 or keymend_stored_key_bits < 60 * rate(keymend_delivered_key_bits_total[10m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The key store has under 256 keys, or under a minute's worth. Deliver more blocks.

      - alert: KeymendCertificateExpiring
        expr: keymend_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: The daemon's certificate expires within 30 days. Renew both sites' together.

      - alert: KeymendClusterCertificateExpiring
        expr: keymend_dask_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: The cluster's certificate expires within 30 days.

      - alert: KeymendEtsiCertificateExpiring
        expr: keymend_etsi_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: The certificate that applications are shown expires within 30 days.

      - alert: KeymendBlocksFailing
        expr: >-
          sum without (outcome) (rate(keymend_blocks_total{outcome!="reconciled"}[10m]))
          / sum without (outcome) (rate(keymend_blocks_total[10m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5 % of attempts fail. keymend_blocks_total has the reasons.

      - alert: KeymendAuthenticationFailed
        expr: increase(keymend_blocks_total{outcome="authentication_failed"}[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: Messages were tampered with, or the two pools differ. Investigate.

      - alert: KeymendSiteRestored
        expr: keymend_site_restored == 1
        labels: {severity: critical}
        annotations:
          summary: A site's state was restored, copied or lost. `keymend status` says which, and what to do.

      - alert: KeymendDecodingAlone
        expr: keymend_dask_workers == 0 or rate(keymend_dask_fallbacks_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Bob is decoding without his cluster. `keymend status` says why.
