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
          advice: Check the device's power and its link.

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
        expr: >-
          voltvar_plan_in_force == 0 and on (job, instance) voltvar_voltage_reduction_ratio == 0
          unless on (job, instance) voltvar_trial_state{state="off"} == 1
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
          advice: Check the journal's disk and the devices' network.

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

      - alert: VoltvarStandstill
        expr: voltvar_alarms_active{code=~"standstill|no_effect"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A device is out of band in auto, and its voltage is not being corrected"
          advice: Read the reason on the console. Remove its cause, or regulate by hand.

      - alert: VoltvarCustomersOutOfLimits
        expr: voltvar_alarms_active{code=~"customers_out_of_limits|reduced_below_limit"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Customers are outside the voltage limits"
          advice: See which devices are held. Under a voltage reduction, choose a lower stage.

      - alert: VoltvarMeterDistrusted
        expr: voltvar_alarms_active{code=~"contradicted_reading|frozen_reading|odd_meter"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A meter's readings are not believed"
          advice: The console names the meter. Check its fuses, its ratio and its mapping.

      - alert: VoltvarCommandsNotTaken
        expr: voltvar_alarms_active{code=~"order_not_sent|setpoint_ignored|heartbeat_refused|device_fault|recurring_trouble|reduction_not_made"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A device does not take its commands"
          advice: The console names the device and the cause. Check its link, and that remote control is enabled.

      - alert: VoltvarTrialInterrupted
        expr: voltvar_trial_state{state="interrupted"} == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The trial has been interrupted for an hour"
          advice: These hours prove nothing. The console's savings view says why.

      - alert: VoltvarTrialShowsALoss
        expr: voltvar_measured_saving_ratio{bound="high"} < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The trial shows more energy drawn with the optimiser on"
          advice: Run voltvar savings, then check the objective and the CVR factor.
