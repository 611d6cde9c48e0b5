# Example rules. They expect a scrape job named glamour that has every server of one cell.
# Each server reports on the whole cell, so those metrics are taken by job, for one alert.
groups:
  - name: glamour
    rules:
      - alert: GlamourNotScraped
        expr: up{job="glamour"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gives no metrics."

      - alert: GlamourNoQuorum
        expr: max by (job) (glamour_cell_quorum) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The cell has no quorum: nothing can be changed or fail over."

      # By most of the others, so that one that is cut off does not accuse them all.
      - alert: GlamourServerDown
        expr: avg by (job, server) (glamour_cell_server_up) <= 0.5
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Server {{ $labels.server }} does not answer its peers."

      - alert: GlamourFilesetsUnreachable
        expr: min by (job) (glamour_cell_filesets{state="unreachable"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} filesets have no current location on a live server."

      - alert: GlamourLocationsNotServing
        expr: glamour_locations{state=~"failed|waiting"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} filesets on {{ $labels.instance }} are in the state {{ $labels.state }}."

      - alert: GlamourLocationsBehind
        expr: glamour_locations{state="behind"} > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} filesets on {{ $labels.instance }} have not caught up."

      - alert: GlamourReplicationLags
        expr: glamour_replication_lag_updates > 1000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A fileset on {{ $labels.instance }} lacks {{ $value }} updates."

      - alert: GlamourScrubProblems
        expr: glamour_scrub_problems > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} filesets on {{ $labels.instance }} have damage that the scrub could not mend."

      - alert: GlamourAddressNotServed
        expr: max by (job, address) (glamour_address_served) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No server answers at {{ $labels.address }}."

      - alert: GlamourDatabaseStuck
        expr: glamour_database_stuck == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot update its copy of the cell's database."

      - alert: GlamourStateDiskDown
        expr: glamour_state_disk_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The disk of the state directory on {{ $labels.instance }} has failed."

      - alert: GlamourPoolDown
        expr: glamour_pool_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The pool {{ $labels.pool }} on {{ $labels.instance }} cannot be opened, or has failed."

      - alert: GlamourPoolNearlyFull
        expr: glamour_pool_available_bytes / glamour_pool_size_bytes < 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The pool {{ $labels.pool }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} left."

      - alert: GlamourSlowRequests
        expr: >-
          histogram_quantile(0.99, sum by (job, instance, operation, le) (
            rate(glamour_nfs_request_duration_seconds_bucket{operation=~"getattr|lookup|read|write"}[5m])
          )) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "One {{ $labels.operation }} in a hundred on {{ $labels.instance }} takes over half a second."

      - alert: GlamourJobFailed
        expr: time() - max by (job) (glamour_cell_failed_job_timestamp_seconds > 0) < 86400
        labels: { severity: info }
        annotations:
          summary: "A job that began in the last day has failed; `glamour-admin job list` says why."

      - alert: GlamourJobRunsLong
        expr: max by (job) (glamour_cell_oldest_job_seconds) > 86400
        labels: { severity: info }
        annotations:
          summary: "A job has been running for {{ $value | humanizeDuration }}."
