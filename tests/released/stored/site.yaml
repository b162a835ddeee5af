format: 1
name: feeder
# auto, advisory (decides and logs, never writes) or manual
mode: auto
state_dir: state
voltage_limits_pct: [95, 105]
mqtt: {host: 127.0.0.1, port: 1883}
http: {host: 127.0.0.1, port: 8080}
# the optimiser; without it the relays run on the settings below
supervisor: {circuit: feeder.dss, secure_against_generation_loss: false}
# the simulator; remove this before pointing the file at real devices
plant: {circuit: feeder.dss, step_s: 1, speed: 1}
tap_changers:
  - id: reg
    element: transformer.reg
    phases: 3
    nominal_kv: 12.47
    rated_a: 300
    taps: {min: -16, max: 16, step_pct: 0.625}
    transformer: {primary_kv: 12.47, mva: 8, r_pct: 0.001, x_pct: 0.01}
    law: {no_load_pct: 100.84, rated_load_pct: 105.78}
    inner_width_pct: 1.667
    outer_width_pct: 5
    delay_s: 45
    next_delay_s: 2
    inverse_time: false
    measurements: {topic: feeder/reg}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 1
      position: {table: input, address: 0, type: int16}
      raise: {table: coil, address: 0}
      lower: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
      heartbeat: {table: holding, address: 0}
capacitors:
  - id: bank
    element: capacitor.bank
    phases: 3
    nominal_kv: 12.47
    modules: 2
    measurements: {topic: feeder/bank}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 2
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
generators:
  - id: sun
    element: pvsystem.sun
    phases: 3
    nominal_kv: 12.47
    kind: pv
    kva: 600
    rated_kw: 500
    measurements: {topic: feeder/sun}
    modbus: {host: 127.0.0.1, port: 5020, unit: 3, sunspec_base: 40000}
meters:
  - id: head
    element: vsource.source
    phases: 3
    nominal_kv: 12.47
    measurements: {topic: feeder/head}
  - id: end_e
    phases: 3
    nominal_kv: 12.47
    bus: e
    measurements: {topic: feeder/end_e}
  - id: end_d
    phases: 3
    nominal_kv: 12.47
    bus: d
    measurements: {topic: feeder/end_d}
