# Example alerts for Pulsar, as docs/dashboard.md describes. They expect the job name `pulsar`.
groups:
  - name: pulsar
    rules:
      - alert: PulsarDashboardDown
        expr: up{job="pulsar"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gives no metrics, so no other alert can fire."

      - alert: PulsarServiceDown
        expr: pulsar_up{service!="bridge"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.service }} does not answer. Run `pulsar doctor`."

      # A bridge that is down can miss a claim. One that is not in use raises no alarm.
      - alert: PulsarBridgeDown
        expr: pulsar_notices{service="bridge",severity="alarm",kind="unreachable"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The bridge does not answer. Start it before an open swap times out."

      - alert: PulsarAlarm
        expr: pulsar_notices{severity="alarm",kind!="unreachable"} > 0
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.service }} raises {{ $labels.kind }}. See the dashboard's /alarms."

      # Beside a pruned Core, `checkpoints_from_peers` lasts for good.
      - alert: PulsarWarning
        expr: pulsar_notices{severity="warning",kind!~"unreachable|no_peers|checkpoints_from_peers"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.service }} warns of {{ $labels.kind }}. See the dashboard's /alarms."

      - alert: PulsarChainStalled
        expr: >-
          pulsar_node_tip_age_seconds > 20 * pulsar_node_block_spacing_seconds
          and pulsar_node_blocks_behind == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No block for {{ $value | humanizeDuration }}. Check the peers and the clock."

      - alert: PulsarNoPeers
        expr: pulsar_node_peers == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The node has no peer. Check node.peers and the boot nodes."

      # The node's own warning comes at four hours or later; `pulsar calc checkpoints` says when.
      - alert: PulsarCheckpointLate
        expr: pulsar_node_checkpoint_age_seconds > 4 * 3600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "No block of the last {{ $value | humanizeDuration }} has a checkpoint."

      - alert: PulsarAnchorFundsLow
        expr: pulsar_anchor_funds_left_seconds < 7 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The anchor's funds last under a week. `pulsar anchor status` shows its address."

      - alert: PulsarMakerPriceStale
        expr: pulsar_maker_price_stale == 1 and pulsar_maker_open == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The maker gives no quotes, because its price is old. Run `pulsar maker status`."

      # Open swaps count as if they failed, so a busy moment alone can pass this for a while.
      - alert: PulsarMakerLossHigh
        expr: pulsar_maker_daily_loss_sats > pulsar_maker_max_daily_loss_sats / 2
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Failed and open swaps take over half of the maker's cap on a day's loss."

      # With few expected blocks, luck alone would do this often.
      - alert: PulsarPoolMissesBlocks
        expr: >-
          pulsar_pool_blocks_won < pulsar_pool_blocks_expected / 2
          and pulsar_pool_blocks_expected > 30
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Pool {{ $labels.pool }} has under half of its expected blocks in this epoch."
