# Prometheus alert rules. They take each job to be one cluster. Figures of the cluster come from whichever
# daemon leads, so they are aggregated by job, and a failover does not restart their timers.
groups:
  - name: copyset
    rules:
      - alert: CopysetAbsent
        expr: absent(copyset_ready)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No copyset daemon is being scraped.
          description: Check that the daemons run, and that the scraper's token has the reader's role.

      # With several clusters, the one above stays quiet while any of them is scraped.
      - alert: CopysetClusterAbsent
        expr: group by (job) (max_over_time(copyset_ready[3d])) unless group by (job) (copyset_ready)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No daemon of {{ $labels.job }} is being scraped any more.
          description: Check that they run. If the cluster was retired, silence this for three days.

      - alert: CopysetNoLeader
        expr: max by (job) (copyset_leader) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No daemon leads, so nothing is assigned or repaired.
          description: Check etcd and the daemons' logs.

      - alert: CopysetNotReady
        expr: copyset_ready == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot get calls answered."
          description: Its /readyz says why.

      - alert: CopysetObjectsLost
        expr: max by (job, pool) (copyset_pool_lost_objects) > 0
        labels: { severity: critical }
        annotations:
          summary: Pool {{ $labels.pool }} has objects with no replica left.
          description: Bring back a node that held them. `copyset pool lost` lists them.

      - alert: CopysetNeedsDecision
        expr: >-
          max by (job, code)
          (copyset_problems{code=~"MASS_FAILURE|AWAITING_ADOPTION|TOO_FEW_DOMAINS", severity="critical"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The cluster cannot heal by itself: {{ $labels.code }}."
          description: "`copyset status` says what to do."

      - alert: CopysetRepairStalled
        expr: >-
          max by (job, pool) (copyset_pool_degraded_objects) > 0
          and max by (job, pool) (copyset_pool_degraded_objects)
          >= max by (job, pool) (copyset_pool_degraded_objects offset 15m)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.pool }} has objects short of replicas, and their number is not falling.
          description: "`copyset status` and `copyset moves list` say what the repair waits for."

      - alert: CopysetNodesUnwell
        expr: >-
          max by (job, code)
          (copyset_problems{code=~"NODES_DOWN|NODES_OUT|NODES_FLAPPING|NODES_FULL|NODES_FAILING_COPIES|NODES_FAILING_READS|NODES_NOT_STARTED|NODES_STALLED|DUPLICATE_NODE|DUPLICATE_ADDRESS|UNKNOWN_NODES|UNKNOWN_REPLICAS"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Nodes need attention: {{ $labels.code }}."
          description: "`copyset status` names them."

      - alert: CopysetDomainsInDoubt
        expr: max by (job) (copyset_problems{code="DOMAIN_LABELS"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A failure domain label is missing or misspelt, so replicas may share a real domain.
          description: "`copyset status` names the nodes and the likely fix."

      - alert: CopysetMovesStuck
        expr: max by (job, code) (copyset_problems{code=~"DRAIN_BLOCKED|MOVE_FAILING|SOURCE_MISSING|MOVES_PAUSED"}) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Moves are held up: {{ $labels.code }}."
          description: "`copyset status` says what they wait for."

      - alert: CopysetPoolOutgrown
        expr: max by (job) (copyset_problems{code="PROJECTION_PASSED"}) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A Combo pool has more objects than it was planned for.
          description: Raise its projected objects with `copyset pool update`.

      - alert: CopysetStoreSlow
        expr: rate(copyset_commit_seconds_total[5m]) / rate(copyset_commits_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Commits on {{ $labels.instance }} take over 100 ms.
          description: Every change waits for one. Check the daemon's disk, or etcd.

      - alert: CopysetEtcdNotCompacted
        expr: max by (job) (copyset_problems{code="ETCD_COMPACTION_REFUSED"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: etcd refuses to compact its history, which will fill its quota and stop all service.
          description: Turn on etcd's auto-compaction, and give the daemons --etcd-no-compaction.

      - alert: CopysetAtLimit
        expr: rate(copyset_limit_refusals_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing at its limit of {{ $labels.limit }}."
          description: Find the client that floods it, or raise the limit.

      - alert: CopysetInternalErrors
        expr: sum by (job, instance) (increase(copyset_calls_total{code="Internal"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has met a fault of its own."
          description: Its log has the cause.

      - alert: CopysetReloadFailed
        expr: copyset_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has bad {{ $labels.files }} files, and would not start again."
          description: The older ones stay in force. Its log names the mistake.

      - alert: CopysetCertificateExpiring
        expr: copyset_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The certificate of {{ $labels.instance }} ends within a week.
          description: Replace its files. The daemon reloads them.
