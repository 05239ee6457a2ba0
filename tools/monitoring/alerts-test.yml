# SPDX-License-Identifier: GPL-2.0
#
# For "promtool test rules". Each alert is silent at first, and then fires.

rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="rnvmet",instance="i"}'
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: RnvmetDown, eval_time: 9m}
      - alertname: RnvmetDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: rnvmet, instance: i}
            exp_annotations:
              summary: i gives no metrics, or has no target loaded.
  - interval: 1m
    input_series:
      - series: 'rnvmet_objects_left_out'
        values: 0x10 2x20
    alert_rule_test:
      - {alertname: RnvmetObjectsLeftOut, eval_time: 9m}
      - alertname: RnvmetObjectsLeftOut
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 2 saved objects have not started. Run rnvmetctl status.
  - interval: 1m
    input_series:
      - series: 'rnvmet_namespace_replaced{subsystem="s",nsid="1",instance="i"}'
        values: 0x10 1x20
      - series: 'rnvmet_namespace_info{subsystem="s",nsid="1",instance="i",device="/dev/sdb"}'
        values: 1x60
    alert_rule_test:
      - {alertname: RnvmetDiskReplaced, eval_time: 9m}
      - alertname: RnvmetDiskReplaced
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: i, subsystem: s, nsid: "1", device: /dev/sdb}
            exp_annotations:
              summary: /dev/sdb is no longer the disk that is served. Run rnvmetctl doctor.
  - interval: 30s
    input_series:
      - series: 'rnvmet_namespace_commands_in_flight{subsystem="s",nsid="1",instance="i"}'
        values: 4x60
      - series: 'rnvmet_namespace_latency_seconds_count{subsystem="s",nsid="1",instance="i"}'
        values: 0+9x20 180x40
      - series: 'rnvmet_namespace_info{subsystem="s",nsid="1",instance="i",device="/dev/sdb"}'
        values: 1x60
    alert_rule_test:
      - {alertname: RnvmetDiskStuck, eval_time: 9m}
      - alertname: RnvmetDiskStuck
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: i, subsystem: s, nsid: "1", device: /dev/sdb}
            exp_annotations:
              summary: /dev/sdb has commands, and completes none.
  - interval: 1m
    input_series:
      - series: 'rnvmet_namespace_errors_total{subsystem="s",nsid="1",instance="i"}'
        values: 0x10 1+1x20
      - series: 'rnvmet_namespace_info{subsystem="s",nsid="1",instance="i",device="/dev/sdb"}'
        values: 1x60
    alert_rule_test:
      - {alertname: RnvmetErrors, eval_time: 9m}
      - alertname: RnvmetErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: i, subsystem: s, nsid: "1", device: /dev/sdb}
            exp_annotations:
              summary: Commands for /dev/sdb keep failing.
  - interval: 1m
    input_series:
      - series: 'rnvmet_namespace_response_seconds_bucket{subsystem="s",nsid="1",instance="i",le="0.5"}'
        values: 0+9x10 90x20
      - series: 'rnvmet_namespace_response_seconds_bucket{subsystem="s",nsid="1",instance="i",le="4"}'
        values: 0+9x30
      - series: 'rnvmet_namespace_response_seconds_bucket{subsystem="s",nsid="1",instance="i",le="+Inf"}'
        values: 0+9x30
      - series: 'rnvmet_namespace_info{subsystem="s",nsid="1",instance="i",device="/dev/sdb"}'
        values: 1x60
    alert_rule_test:
      - {alertname: RnvmetSlowResponses, eval_time: 9m}
      - alertname: RnvmetSlowResponses
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: i, subsystem: s, nsid: "1", device: /dev/sdb}
            exp_annotations:
              summary: One command in a hundred for /dev/sdb takes over a second.
  - interval: 1m
    input_series:
      - series: 'rnvmet_controller_throttled_seconds_total{host="h",instance="i"}'
        values: 0x10 900+900x20
      - series: 'rnvmet_controller_response_seconds_count{host="h",instance="i"}'
        values: 0+1200x30
    alert_rule_test:
      - {alertname: RnvmetHostThrottled, eval_time: 9m}
      - alertname: RnvmetHostThrottled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, instance: i, host: h}
            exp_annotations:
              summary: Rate limits hold each command of h for over 100 ms.
  - interval: 1m
    input_series:
      - series: 'rnvmet_port_drained{port="1"}'
        values: 1x300
    alert_rule_test:
      - {alertname: RnvmetPathDrained, eval_time: 9m}
      - alertname: RnvmetPathDrained
        eval_time: 5h
        exp_alerts:
          - exp_labels: {severity: warning, port: "1"}
            exp_annotations:
              summary: Port 1 is still drained.
  - interval: 1m
    input_series:
      - series: 'rnvmet_port_failed_authentications_total{port="1"}'
        values: 1x10 1+1x20
    alert_rule_test:
      - {alertname: RnvmetFailedAuthentications, eval_time: 9m}
      - alertname: RnvmetFailedAuthentications
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, port: "1"}
            exp_annotations:
              summary: Hosts fail to authenticate on port 1. The kernel log names them.
  - interval: 1m
    input_series:
      - series: 'rnvmet_port_keep_alive_expiries_total{port="1"}'
        values: 1x25 2x5
    alert_rule_test:
      - {alertname: RnvmetKeepAliveExpired, eval_time: 9m}
      - alertname: RnvmetKeepAliveExpired
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, port: "1"}
            exp_annotations:
              summary: A host has gone silent on port 1.
