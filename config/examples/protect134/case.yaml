# A SYNTHETIC feeder of 134 buses: a town, then a rural trunk, with three ties and a hospital.
# Its lengths, loads and devices were drawn at random and describe no real network.
# The rates and prices (US$) are those of config/cases/protect5.
format: 1
faults_per_km_year: {permanent: 0.072, temporary: 0.98}
hours: {restore: 1.5, repair: 4}
restore_cost_per_kwh: {residential: 0.27, commercial: 40.00, industrial: 6.41}
repair_cost_per_kwh: {residential: 1.50, commercial: 30.00, industrial: 4.64}
momentary_cost_per_kw: 0.80
price: {switch: 2730, fuse: 1000, recloser: 25000}
install_or_remove_cost: {switch: 300, fuse: 100, recloser: 1000}
capital_recovery_factor: 1
constraints:
  max_in_series: {fuse: 2, recloser: 3}
