# The demo's site. `voltvar demo` runs a copy of it, on ports that are free.
format: 1
name: demo
# auto, advisory (decides and logs, never writes) or manual
mode: auto
state_dir: state
voltage_limits_pct: [93, 105]
mqtt: {host: 127.0.0.1, port: 1883}
http: {host: 127.0.0.1, port: 8080}
# the optimiser; without it the relays run on the settings below
supervisor:
  circuit: substation.dss
  objective: energy
  period_s: 10
  secure_against_generation_loss: true
  # a tap step on a 40 MVA transformer wears more than one on a line regulator
  prices: {kwh: 0.10, operation: 5.00}
# the simulator; remove this before pointing the file at real devices
plant: {circuit: substation.dss, step_s: 1, speed: 1, start_hour: 15}
tap_changers:
  - id: oltc
    element: transformer.oltc
    phases: 3
    nominal_kv: 13.8
    rated_a: 1700
    taps: {min: -8, max: 8, step_pct: 1.25}
    transformer: {primary_kv: 138, mva: 40, r_pct: 0.3, x_pct: 8}
    law: {no_load_pct: 101, rated_load_pct: 104}
    inner_width_pct: 2
    outer_width_pct: 6
    delay_s: 15
    next_delay_s: 2
    inverse_time: false
    measurements: {topic: demo/oltc}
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
  - id: reg1
    element: transformer.reg1
    phases: 3
    nominal_kv: 13.8
    rated_a: 500
    taps: {min: -16, max: 16, step_pct: 0.625}
    transformer: {primary_kv: 13.8, mva: 12, r_pct: 0.001, x_pct: 0.01}
    law: {no_load_pct: 101, rated_load_pct: 104}
    inner_width_pct: 1.667
    outer_width_pct: 5
    delay_s: 15
    next_delay_s: 2
    inverse_time: false
    upstream: [oltc]
    measurements: {topic: demo/reg1}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 2
      position: {table: input, address: 0, type: int16}
      raise: {table: coil, address: 0}
      lower: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
      heartbeat: {table: holding, address: 0}
capacitors:
  - id: cap1
    element: capacitor.cap1
    phases: 3
    nominal_kv: 13.8
    modules: 4
    measurements: {topic: demo/cap1}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 3
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: cap2
    element: capacitor.cap2
    phases: 3
    nominal_kv: 13.8
    modules: 4
    measurements: {topic: demo/cap2}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 4
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: cap3
    element: capacitor.cap3
    phases: 3
    nominal_kv: 13.8
    modules: 4
    measurements: {topic: demo/cap3}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 5
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: cap4
    element: capacitor.cap4
    phases: 3
    nominal_kv: 13.8
    modules: 4
    measurements: {topic: demo/cap4}
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 6
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
generators:
  # These four are only watched, so that none of the gain comes from commanding their power.
  - id: dg1
    element: generator.dg1
    phases: 3
    nominal_kv: 13.8
    kind: dispatchable
    kva: 6000
    rated_kw: 6000
    measurements: {topic: demo/dg1}
  - id: dg2
    element: generator.dg2
    phases: 3
    nominal_kv: 13.8
    kind: dispatchable
    kva: 5000
    rated_kw: 5000
    measurements: {topic: demo/dg2}
  - id: dg3
    element: generator.dg3
    phases: 3
    nominal_kv: 13.8
    kind: dispatchable
    kva: 5000
    rated_kw: 5000
    measurements: {topic: demo/dg3}
  - id: dg4
    element: generator.dg4
    phases: 3
    nominal_kv: 13.8
    kind: dispatchable
    kva: 6000
    rated_kw: 6000
    measurements: {topic: demo/dg4}
  - id: pv1
    element: pvsystem.pv1
    phases: 3
    nominal_kv: 13.8
    kind: pv
    kva: 1650
    rated_kw: 1500
    measurements: {topic: demo/pv1}
    modbus: {host: 127.0.0.1, port: 5020, unit: 11, sunspec_base: 40000}
  - id: pv2
    element: pvsystem.pv2
    phases: 3
    nominal_kv: 13.8
    kind: pv
    kva: 2200
    rated_kw: 2000
    measurements: {topic: demo/pv2}
    modbus: {host: 127.0.0.1, port: 5020, unit: 12, sunspec_base: 40000}
switches:
  - id: sw1
    element: line.sw1
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 13
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw2
    element: line.sw2
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 14
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw3
    element: line.sw3
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 15
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw4
    element: line.sw4
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 16
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw5
    element: line.sw5
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 17
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw6
    element: line.sw6
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 18
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw7
    element: line.sw7
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 19
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw8
    element: line.sw8
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 20
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw9
    element: line.sw9
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 21
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
  - id: sw10
    element: line.sw10
    phases: 3
    nominal_kv: 13.8
    modbus:
      host: 127.0.0.1
      port: 5020
      unit: 22
      position: {table: input, address: 0, type: int16}
      close: {table: coil, address: 0}
      open: {table: coil, address: 1}
      busy: {table: discrete, address: 0}
      local: {table: discrete, address: 1}
meters:
  - id: head
    element: vsource.source
    phases: 3
    nominal_kv: 138
    measurements: {topic: demo/head}
  - id: end_65
    phases: 3
    nominal_kv: 13.8
    bus: '65'
    measurements: {topic: demo/end_65}
  - id: end_117
    phases: 3
    nominal_kv: 13.8
    bus: '117'
    measurements: {topic: demo/end_117}
  - id: end_106
    phases: 3
    nominal_kv: 13.8
    bus: '106'
    measurements: {topic: demo/end_106}
  - id: end_82
    phases: 3
    nominal_kv: 13.8
    bus: '82'
    measurements: {topic: demo/end_82}
