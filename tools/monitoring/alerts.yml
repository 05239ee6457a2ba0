# SPDX-License-Identifier: GPL-2.0
#
# Alert rules for Prometheus. The first expects the job to be called rnvmet.

groups:
  - name: rnvmet
    rules:
      - alert: RnvmetDown
        expr: >-
          up{job="rnvmet"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics, or has no target loaded."
      - alert: RnvmetObjectsLeftOut
        expr: >-
          rnvmet_objects_left_out > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} saved objects have not started. Run rnvmetctl status."
      - alert: RnvmetDiskReplaced
        expr: >-
          (rnvmet_namespace_replaced == 1)
          * on (instance, subsystem, nsid) group_left (device) rnvmet_namespace_info
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} is no longer the disk that is served. Run rnvmetctl doctor."
      - alert: RnvmetDiskStuck
        expr: >-
          (rnvmet_namespace_commands_in_flight > 0
          and increase(rnvmet_namespace_latency_seconds_count[1m]) == 0)
          * on (instance, subsystem, nsid) group_left (device) rnvmet_namespace_info
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has commands, and completes none."
      - alert: RnvmetErrors
        expr: >-
          (increase(rnvmet_namespace_errors_total[5m]) > 0)
          * on (instance, subsystem, nsid) group_left (device) rnvmet_namespace_info
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commands for {{ $labels.device }} keep failing."
      - alert: RnvmetSlowResponses
        expr: >-
          (histogram_quantile(0.99, rate(rnvmet_namespace_response_seconds_bucket[5m])) > 1)
          * on (instance, subsystem, nsid) group_left (device) rnvmet_namespace_info
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One command in a hundred for {{ $labels.device }} takes over a second."
      - alert: RnvmetHostThrottled
        expr: >-
          sum by (instance, host) (rate(rnvmet_controller_throttled_seconds_total[5m]))
          / sum by (instance, host) (rate(rnvmet_controller_response_seconds_count[5m])) > 0.1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Rate limits hold each command of {{ $labels.host }} for over 100 ms."
      - alert: RnvmetPathDrained
        expr: >-
          rnvmet_port_drained == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} is still drained."
      - alert: RnvmetFailedAuthentications
        expr: >-
          increase(rnvmet_port_failed_authentications_total[10m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Hosts fail to authenticate on port {{ $labels.port }}. The kernel log names them."
      - alert: RnvmetKeepAliveExpired
        expr: >-
          increase(rnvmet_port_keep_alive_expiries_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A host has gone silent on port {{ $labels.port }}."
