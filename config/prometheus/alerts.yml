groups:
  - name: voltvar
    rules:
      - alert: VoltvarDown
        expr: up{job="voltvar"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon does not answer"
          advice: Restart the service and read its log. Devices with a heartbeat are on their own controls.

      - alert: VoltvarBrokerLost
        expr: voltvar_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "There is no link to the MQTT broker"
          advice: Check the broker, the network and the credentials. No device moves without readings.

      - alert: VoltvarJournalFailing
        expr: voltvar_journal_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The journal cannot be written"
          advice: Free some disk space. Control resumes by itself.

      - alert: VoltvarHighAlarm
        expr: voltvar_alarms{priority="high",state="unacknowledged"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A high-priority alarm waits for an operator"
          advice: Open the console's alarm list.

      - alert: VoltvarVoltageLow
        expr: voltvar_voltage_ratio < on (job, instance) group_left () voltvar_voltage_limit_ratio{limit="low"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The voltage at {{ $labels.device }} is under the limit"
          advice: See which devices upstream are blocked, in manual or at their end tap.

      - alert: VoltvarVoltageHigh
        expr: voltvar_voltage_ratio > on (job, instance) group_left () voltvar_voltage_limit_ratio{limit="high"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The voltage at {{ $labels.device }} is over the limit"
          advice: Look at the supply and the generators, and for a blocked tap changer upstream.

      - alert: VoltvarLockedOut
        expr: voltvar_locked_out == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} is locked out"
          advice: Read the cause on the console, inspect the device, then reset it.

      - alert: VoltvarReadingStale
        expr: voltvar_reading_stale == 1 unless on (job, instance) voltvar_broker_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has no fresh reading"
          advice: Check the meter, its clock and its topic.

      - alert: VoltvarLinkLost
        expr: voltvar_link_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} does not answer"
          advice: Check the device's power and its Modbus link.

      - alert: VoltvarOverBudget
        expr: voltvar_operations_last_day > voltvar_operations_budget
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} is over its daily budget of operations"
          advice: Run voltvar tune on its history, or widen its inner band.

      - alert: VoltvarLeftInManual
        expr: voltvar_manual == 1
        for: 8h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} has been in manual for 8 hours"
          advice: Put it back in auto if the work is over.

      - alert: VoltvarNoPlan
        expr: voltvar_plan_in_force == 0 and on (job, instance) voltvar_voltage_reduction_ratio == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The supervisor gives no plan"
          advice: The relays run on their own settings. Check the model, the switch states and the daemon's log.

      - alert: VoltvarCommandsSlow
        expr: histogram_quantile(0.95, rate(voltvar_command_latency_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commands take over half a second"
          advice: Check the journal's disk and the Modbus network.

      - alert: VoltvarNotConforming
        expr: voltvar_conformity_met == 0 and on (job, instance, device) voltvar_conformity_readings >= 144
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The last week at {{ $labels.device }} does not meet {{ $labels.standard }}"
          advice: Run voltvar conformity on the journal, then review the law.

      - alert: VoltvarPasswordGuessing
        expr: sum by (job, instance) (increase(voltvar_logins_total{outcome!="accepted"}[10m])) > 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Many logins have been refused"
          advice: Find their address in the console's event log.
