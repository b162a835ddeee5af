# Run with `promtool test rules alerts_test.yml`. Each trouble begins in the tenth minute.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="s:8080",job="voltvar"}', values: 1x9 0x80}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarDown, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarDown
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical}
            exp_annotations:
              summary: The daemon does not answer
              advice: Restart the service and read its log. Devices with a heartbeat are on their own controls.

  - interval: 1m
    input_series:
      - {series: 'voltvar_broker_connected{instance="s:8080",job="voltvar"}', values: 1x9 0x80}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarBrokerLost, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarBrokerLost
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical}
            exp_annotations:
              summary: There is no link to the MQTT broker
              advice: Check the broker, the network and the credentials. No device moves without readings.

  - interval: 1m
    input_series:
      - {series: 'voltvar_journal_writable{instance="s:8080",job="voltvar"}', values: 1x9 0x80}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarJournalFailing, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarJournalFailing
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical}
            exp_annotations:
              summary: The journal cannot be written
              advice: Free some disk space. Control resumes by itself.

  - interval: 1m
    input_series:
      - {series: 'voltvar_alarms{instance="s:8080",job="voltvar",priority="high",state="unacknowledged"}', values: 0x9 1x80}
      - {series: 'voltvar_alarms{instance="s:8080",job="voltvar",priority="low",state="unacknowledged"}', values: 1x90}
    alert_rule_test:
      - {eval_time: 11m, alertname: VoltvarHighAlarm, exp_alerts: []}
      - eval_time: 13m
        alertname: VoltvarHighAlarm
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical, priority: high, state: unacknowledged}
            exp_annotations:
              summary: A high-priority alarm waits for an operator
              advice: Open the console's alarm list.

  - interval: 1m
    input_series:
      - {series: 'voltvar_voltage_ratio{instance="s:8080",job="voltvar",device="t1"}', values: 0.95x9 0.94x80}
      - {series: 'voltvar_voltage_limit_ratio{instance="s:8080",job="voltvar",limit="low"}', values: 0.95x90}
      - {series: 'voltvar_voltage_limit_ratio{instance="s:8080",job="voltvar",limit="high"}', values: 1.05x90}
    alert_rule_test:
      - {eval_time: 14m, alertname: VoltvarVoltageLow, exp_alerts: []}
      - eval_time: 16m
        alertname: VoltvarVoltageLow
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, device: t1}
            exp_annotations:
              summary: The voltage at t1 is under the limit
              advice: See which devices upstream are blocked, in manual or at their end tap.

  - interval: 1m
    input_series:
      - {series: 'voltvar_voltage_ratio{instance="s:8080",job="voltvar",device="t1"}', values: 1.05x9 1.06x80}
      - {series: 'voltvar_voltage_limit_ratio{instance="s:8080",job="voltvar",limit="low"}', values: 0.95x90}
      - {series: 'voltvar_voltage_limit_ratio{instance="s:8080",job="voltvar",limit="high"}', values: 1.05x90}
    alert_rule_test:
      - {eval_time: 14m, alertname: VoltvarVoltageHigh, exp_alerts: []}
      - eval_time: 16m
        alertname: VoltvarVoltageHigh
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, device: t1}
            exp_annotations:
              summary: The voltage at t1 is over the limit
              advice: Look at the supply and the generators, and for a blocked tap changer upstream.

  - interval: 1m
    input_series:
      - {series: 'voltvar_locked_out{instance="s:8080",job="voltvar",device="t1"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarLockedOut, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarLockedOut
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical, device: t1}
            exp_annotations:
              summary: t1 is locked out
              advice: Read the cause on the console, inspect the device, then reset it.

  - interval: 1m
    input_series:
      - {series: 'voltvar_reading_stale{instance="s:8080",job="voltvar",device="t1"}', values: 1x90}
      - {series: 'voltvar_broker_connected{instance="s:8080",job="voltvar"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 11m, alertname: VoltvarReadingStale, exp_alerts: []}
      - eval_time: 13m
        alertname: VoltvarReadingStale
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, device: t1}
            exp_annotations:
              summary: t1 has no fresh reading
              advice: Check the meter, its clock and its topic.

  - interval: 1m
    input_series:
      - {series: 'voltvar_link_up{instance="s:8080",job="voltvar",device="t1"}', values: 1x9 0x80}
    alert_rule_test:
      - {eval_time: 11m, alertname: VoltvarLinkLost, exp_alerts: []}
      - eval_time: 13m
        alertname: VoltvarLinkLost
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, device: t1}
            exp_annotations:
              summary: t1 does not answer
              advice: Check the device's power and its link.

  - interval: 1m
    input_series:
      - {series: 'voltvar_operations_last_day{instance="s:8080",job="voltvar",device="t1"}', values: 30x9 31x80}
      - {series: 'voltvar_operations_budget{instance="s:8080",job="voltvar",device="t1"}', values: 30x90}
    alert_rule_test:
      - {eval_time: 24m, alertname: VoltvarOverBudget, exp_alerts: []}
      - eval_time: 26m
        alertname: VoltvarOverBudget
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, device: t1}
            exp_annotations:
              summary: t1 is over its daily budget of operations
              advice: Run voltvar tune on its history, or widen its inner band.

  - interval: 1m
    input_series:
      - {series: 'voltvar_manual{instance="s:8080",job="voltvar",device="t1"}', values: 0x9 1x500}
    alert_rule_test:
      - {eval_time: 489m, alertname: VoltvarLeftInManual, exp_alerts: []}
      - eval_time: 491m
        alertname: VoltvarLeftInManual
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: info, device: t1}
            exp_annotations:
              summary: t1 has been in manual for 8 hours
              advice: Put it back in auto if the work is over.

  - interval: 1m
    input_series:
      - {series: 'voltvar_plan_in_force{instance="s:8080",job="voltvar"}', values: 0x90}
      - {series: 'voltvar_voltage_reduction_ratio{instance="s:8080",job="voltvar"}', values: 0.03x9 0x80}
    alert_rule_test:
      - {eval_time: 24m, alertname: VoltvarNoPlan, exp_alerts: []}
      - eval_time: 26m
        alertname: VoltvarNoPlan
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning}
            exp_annotations:
              summary: The supervisor gives no plan
              advice: The relays run on their own settings. Check the model, the switch states and the daemon's log.

  - interval: 1m
    input_series:
      - {series: 'voltvar_command_latency_seconds_bucket{instance="s:8080",job="voltvar",le="0.5"}', values: 0+10x9 90x80}
      - {series: 'voltvar_command_latency_seconds_bucket{instance="s:8080",job="voltvar",le="1.0"}', values: 0+10x90}
      - {series: 'voltvar_command_latency_seconds_bucket{instance="s:8080",job="voltvar",le="+Inf"}', values: 0+10x90}
    alert_rule_test:
      - {eval_time: 19m, alertname: VoltvarCommandsSlow, exp_alerts: []}
      - eval_time: 21m
        alertname: VoltvarCommandsSlow
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning}
            exp_annotations:
              summary: Commands take over half a second
              advice: Check the journal's disk and the devices' network.

  - interval: 1m
    input_series:
      - {series: 'voltvar_conformity_met{instance="s:8080",job="voltvar",device="t1",standard="prodist"}', values: 0x90}
      - {series: 'voltvar_conformity_readings{instance="s:8080",job="voltvar",device="t1"}', values: 143x9 144x80}
    alert_rule_test:
      - {eval_time: 69m, alertname: VoltvarNotConforming, exp_alerts: []}
      - eval_time: 71m
        alertname: VoltvarNotConforming
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: info, device: t1, standard: prodist}
            exp_annotations:
              summary: The last week at t1 does not meet prodist
              advice: Run voltvar conformity on the journal, then review the law.

  - interval: 1m
    input_series:
      - {series: 'voltvar_logins_total{instance="s:8080",job="voltvar",outcome="refused"}', values: 0x9 20x80}
      - {series: 'voltvar_logins_total{instance="s:8080",job="voltvar",outcome="accepted"}', values: 0+5x90}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarPasswordGuessing, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarPasswordGuessing
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning}
            exp_annotations:
              summary: Many logins have been refused
              advice: Find their address in the console's event log.

  - interval: 1m
    input_series:
      - {series: 'voltvar_alarms_active{instance="s:8080",job="voltvar",code="standstill"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarStandstill, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarStandstill
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical, code: standstill}
            exp_annotations:
              summary: A device is out of band in auto, and its voltage is not being corrected
              advice: Read the reason on the console. Remove its cause, or regulate by hand.

  - interval: 1m
    input_series:
      - {series: 'voltvar_alarms_active{instance="s:8080",job="voltvar",code="customers_out_of_limits"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 10m, alertname: VoltvarCustomersOutOfLimits, exp_alerts: []}
      - eval_time: 12m
        alertname: VoltvarCustomersOutOfLimits
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: critical, code: customers_out_of_limits}
            exp_annotations:
              summary: Customers are outside the voltage limits
              advice: See which devices are held. Under a voltage reduction, choose a lower stage.

  - interval: 1m
    input_series:
      - {series: 'voltvar_alarms_active{instance="s:8080",job="voltvar",code="odd_meter"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 14m, alertname: VoltvarMeterDistrusted, exp_alerts: []}
      - eval_time: 16m
        alertname: VoltvarMeterDistrusted
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, code: odd_meter}
            exp_annotations:
              summary: A meter's readings are not believed
              advice: The console names the meter. Check its fuses, its ratio and its mapping.

  - interval: 1m
    input_series:
      - {series: 'voltvar_alarms_active{instance="s:8080",job="voltvar",code="setpoint_ignored"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 11m, alertname: VoltvarCommandsNotTaken, exp_alerts: []}
      - eval_time: 13m
        alertname: VoltvarCommandsNotTaken
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, code: setpoint_ignored}
            exp_annotations:
              summary: A device does not take its commands
              advice: The console names the device and the cause. Check its link, and that remote control is enabled.

  - interval: 1m
    input_series:
      - {series: 'voltvar_trial_state{instance="s:8080",job="voltvar",state="interrupted"}', values: 0x9 1x80}
    alert_rule_test:
      - {eval_time: 69m, alertname: VoltvarTrialInterrupted, exp_alerts: []}
      - eval_time: 71m
        alertname: VoltvarTrialInterrupted
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: info, state: interrupted}
            exp_annotations:
              summary: The trial has been interrupted for an hour
              advice: These hours prove nothing. The console's savings view says why.

  - interval: 1m
    input_series:
      - {series: 'voltvar_measured_saving_ratio{instance="s:8080",job="voltvar",bound="high"}', values: 0.01x9 -0.002x80}
    alert_rule_test:
      - {eval_time: 69m, alertname: VoltvarTrialShowsALoss, exp_alerts: []}
      - eval_time: 71m
        alertname: VoltvarTrialShowsALoss
        exp_alerts:
          - exp_labels: {instance: "s:8080", job: voltvar, severity: warning, bound: high}
            exp_annotations:
              summary: The trial shows more energy drawn with the optimiser on
              advice: Run voltvar savings, then check the objective and the CVR factor.

  # A trial's off block has no plan, and is meant to have none.
  - interval: 1m
    input_series:
      - {series: 'voltvar_plan_in_force{instance="s:8080",job="voltvar"}', values: 0x90}
      - {series: 'voltvar_voltage_reduction_ratio{instance="s:8080",job="voltvar"}', values: 0x90}
      - {series: 'voltvar_trial_state{instance="s:8080",job="voltvar",state="off"}', values: 1x90}
    alert_rule_test:
      - {eval_time: 60m, alertname: VoltvarNoPlan, exp_alerts: []}
