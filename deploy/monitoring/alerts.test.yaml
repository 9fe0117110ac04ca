# For `promtool test rules`. Each alert must fire for the job `bad`, and stay quiet for the job `good`.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'copyset_ready{job="good",instance="a"}', values: 1x30 }
    alert_rule_test:
      - { alertname: CopysetAbsent, eval_time: 20m, exp_alerts: [] }
      - alertname: CopysetAbsent
        eval_time: 1h
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No copyset daemon is being scraped.
              description: Check that the daemons run, and that the scraper's token has the reader's role.

  - interval: 1m
    input_series:
      - { series: 'copyset_leader{job="bad",instance="a"}', values: 0x120 }
      - { series: 'copyset_leader{job="bad",instance="b"}', values: 0x120 }
      - { series: 'copyset_leader{job="good",instance="a"}', values: 0x120 }
      - { series: 'copyset_leader{job="good",instance="b"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetNoLeader
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations:
              summary: No daemon leads, so nothing is assigned or repaired.
              description: Check etcd and the daemons' logs.

  - interval: 1m
    input_series:
      - { series: 'copyset_ready{job="bad",instance="a"}', values: 0x120 }
      - { series: 'copyset_ready{job="good",instance="a"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetNotReady
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations:
              summary: a cannot get calls answered.
              description: Its /readyz says why.

  - interval: 1m
    input_series:
      - { series: 'copyset_pool_lost_objects{job="bad",instance="a",pool="p"}', values: 2x120 }
      - { series: 'copyset_pool_lost_objects{job="good",instance="a",pool="p"}', values: 0x120 }
    alert_rule_test:
      - alertname: CopysetObjectsLost
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, pool: p, severity: critical }
            exp_annotations:
              summary: Pool p has objects with no replica left.
              description: Bring back a node that held them. `copyset pool lost` lists them.

  - interval: 1m
    input_series:
      - { series: 'copyset_problems{job="bad",instance="a",code="MASS_FAILURE",severity="critical"}', values: 1x120 }
      - { series: 'copyset_problems{job="good",instance="a",code="TOO_FEW_DOMAINS",severity="info"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetNeedsDecision
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, code: MASS_FAILURE, severity: critical }
            exp_annotations:
              summary: "The cluster cannot heal by itself: MASS_FAILURE."
              description: "`copyset status` says what to do."

  - interval: 1m
    input_series:
      - { series: 'copyset_pool_degraded_objects{job="bad",instance="a",pool="p"}', values: 50x120 }
      - { series: 'copyset_pool_degraded_objects{job="good",instance="a",pool="p"}', values: 500-1x120 }
    alert_rule_test:
      - alertname: CopysetRepairStalled
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, pool: p, severity: warning }
            exp_annotations:
              summary: Pool p has objects short of replicas, and their number is not falling.
              description: "`copyset status` and `copyset moves list` say what the repair waits for."

  - interval: 1m
    input_series:
      - { series: 'copyset_problems{job="bad",instance="a",code="NODES_DOWN",severity="warning"}', values: 1x120 }
      - { series: 'copyset_problems{job="good",instance="a",code="NODES_IN_MAINTENANCE",severity="info"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetNodesUnwell
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, code: NODES_DOWN, severity: warning }
            exp_annotations:
              summary: "Nodes need attention: NODES_DOWN."
              description: "`copyset status` names them."

  - interval: 1m
    input_series:
      - { series: 'copyset_problems{job="bad",instance="a",code="DOMAIN_LABELS",severity="warning"}', values: 1x120 }
      - { series: 'copyset_problems{job="good",instance="a",code="DRAINING",severity="info"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetDomainsInDoubt
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations:
              summary: A failure domain label is missing or misspelt, so replicas may share a real domain.
              description: "`copyset status` names the nodes and the likely fix."

  - interval: 1m
    input_series:
      - { series: 'copyset_problems{job="bad",instance="a",code="DRAIN_BLOCKED",severity="warning"}', values: 1x120 }
      - { series: 'copyset_problems{job="good",instance="a",code="DRAINING",severity="info"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetMovesStuck
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, code: DRAIN_BLOCKED, severity: warning }
            exp_annotations:
              summary: "Moves are held up: DRAIN_BLOCKED."
              description: "`copyset status` says what they wait for."

  - interval: 1m
    input_series:
      - { series: 'copyset_problems{job="bad",instance="a",code="PROJECTION_PASSED",severity="warning"}', values: 1x120 }
      - { series: 'copyset_problems{job="good",instance="a",code="NODES_DOWN",severity="warning"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetPoolOutgrown
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations:
              summary: A Combo pool has more objects than it was planned for.
              description: Raise its projected objects with `copyset pool update`.

  - interval: 1m
    input_series:
      - { series: 'copyset_commit_seconds_total{job="bad",instance="a"}', values: 0+30x120 }
      - { series: 'copyset_commits_total{job="bad",instance="a"}', values: 0+100x120 }
      - { series: 'copyset_commit_seconds_total{job="good",instance="a"}', values: 0+30x120 }
      - { series: 'copyset_commits_total{job="good",instance="a"}', values: 0+9000x120 }
    alert_rule_test:
      - alertname: CopysetStoreSlow
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations:
              summary: Commits on a take over 100 ms.
              description: Every change waits for one. Check the daemon's disk, or etcd.

  - interval: 1m
    input_series:
      - { series: 'copyset_limit_refusals_total{job="bad",instance="a",limit="calls"}', values: 0+5x120 }
      - { series: 'copyset_limit_refusals_total{job="good",instance="a",limit="calls"}', values: 5x120 }
    alert_rule_test:
      - alertname: CopysetAtLimit
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, instance: a, limit: calls, severity: warning }
            exp_annotations:
              summary: a keeps refusing at its limit of calls.
              description: Find the client that floods it, or raise the limit.

  - interval: 1m
    input_series:
      - { series: 'copyset_calls_total{job="bad",instance="a",method="Heartbeat",code="Internal"}', values: 0+1x120 }
      - { series: 'copyset_calls_total{job="good",instance="a",method="Heartbeat",code="NotFound"}', values: 0+1x120 }
    alert_rule_test:
      - alertname: CopysetInternalErrors
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations:
              summary: a has met a fault of its own.
              description: Its log has the cause.

  - interval: 1m
    input_series:
      - { series: 'copyset_reload_failed{job="bad",instance="a",files="tls"}', values: 1x120 }
      - { series: 'copyset_reload_failed{job="good",instance="a",files="tls"}', values: 0x120 }
    alert_rule_test:
      - alertname: CopysetReloadFailed
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, instance: a, files: tls, severity: warning }
            exp_annotations:
              summary: a has bad tls files, and would not start again.
              description: The older ones stay in force. Its log names the mistake.

  - interval: 1m
    input_series:
      - { series: 'copyset_certificate_expiry_timestamp_seconds{job="bad",instance="a"}', values: 86400x120 }
      - { series: 'copyset_certificate_expiry_timestamp_seconds{job="good",instance="a"}', values: 2592000x120 }
    alert_rule_test:
      - alertname: CopysetCertificateExpiring
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations:
              summary: The certificate of a ends within a week.
              description: Replace its files. The daemon reloads them.

  - interval: 1m
    input_series:
      - { series: 'copyset_ready{job="bad",instance="a"}', values: 1x30 }
      - { series: 'copyset_ready{job="good",instance="a"}', values: 1x30 }
      - { series: 'copyset_ready{job="good",instance="b"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetClusterAbsent
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations:
              summary: No daemon of bad is being scraped any more.
              description: Check that they run. If the cluster was retired, silence this for three days.

  - interval: 1m
    input_series:
      - { series: 'copyset_problems{job="bad",instance="a",code="ETCD_COMPACTION_REFUSED"}', values: 1x120 }
      - { series: 'copyset_problems{job="good",instance="a",code="DRAINING"}', values: 1x120 }
    alert_rule_test:
      - alertname: CopysetEtcdNotCompacted
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations:
              summary: etcd refuses to compact its history, which will fill its quota and stop all service.
              description: Turn on etcd's auto-compaction, and give the daemons --etcd-no-compaction.
