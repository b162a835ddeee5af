"""Every released name that has moved, and where it is now. A place is written `module:name`.

Where a signature had to change, the new place is an adapter in a module of this package.
"""

MODULES: dict[str, str | None] = {
    "voltvar.site.generate": "voltvar.studies.site_from_circuit",
    "voltvar.site.write": "voltvar.studies.site_from_circuit",
    "voltvar.site.stock": "voltvar.studies.site_from_circuit._stock",
    "voltvar.site.feeder_ends": "voltvar.studies.site_from_circuit._feeder_ends",
    "voltvar.daemon.supervisor": None,
    "voltvar.daemon.supervisor.binding": "voltvar.supervisor.site_model",
    "voltvar.daemon.supervisor.estimator": "voltvar.supervisor._state_estimation",
    "voltvar.daemon.supervisor.rows": "voltvar.supervisor._measurements",
    "voltvar.daemon.supervisor.paths": "voltvar.supervisor._paths",
    "voltvar.daemon.supervisor.forecast": "voltvar.supervisor._forecast",
    "voltvar.daemon.supervisor.levers": "voltvar.supervisor._controls",
    "voltvar.daemon.supervisor.situation": "voltvar.supervisor._dispatch",
    "voltvar.daemon.supervisor.planning": "voltvar.supervisor._verification",
    "voltvar.daemon.supervisor.guides": "voltvar.supervisor._guides",
    "voltvar.daemon.supervisor.look_ahead": "voltvar.supervisor._look_ahead",
    "voltvar.daemon.supervisor.horizon": "voltvar.supervisor._horizon",
    "voltvar.daemon.supervisor.switching": "voltvar.supervisor._switching",
    "voltvar.daemon.supervisor.review": "voltvar.supervisor._retuning",
    "voltvar.daemon.supervisor.supervisor": "voltvar.supervisor.supervisor",
    "voltvar.daemon.supervisor.picture": "voltvar.console.one_line",
    "voltvar.daemon.supervisor.placement": "voltvar.console._bus_layout",
    "voltvar.daemon.supervisor.__main__": "voltvar.cli._supervisor_process",
    "voltvar.daemon.drawing": "voltvar.console.diagram_views",
    "voltvar.daemon.messages": "voltvar.supervisor.messages",
}
"""A module that is gone, and the one that has its names; None if they are all in NAMES."""

NAMES: dict[str, str] = {
    "voltvar.daemon.drawing:Link": "voltvar.console.diagram_views:DiagramBranch",
    "voltvar.daemon.drawing:Mark": "voltvar.console.diagram_views:DeviceLocation",
    "voltvar.daemon.drawing:Feeder": "voltvar.console.diagram_views:FeederState",
    "voltvar.console.api.state:Verdict": "voltvar.console.api.state:ConformityVerdict",
    "voltvar.console.api.state:Verdicts": "voltvar.console.api.state:ConformityVerdicts",
    "voltvar.daemon.supervisor.binding:Binding": "voltvar.supervisor.site_model:SiteModel",
    "voltvar.daemon.supervisor.binding:Gauge": "voltvar.supervisor.site_model:MeterPlace",
    "voltvar.daemon.supervisor.estimator:Estimator": "voltvar.supervisor._state_estimation:StateEstimator",
    "voltvar.daemon.supervisor.estimator:State": "voltvar.supervisor._state_estimation:StateEstimate",
    "voltvar.daemon.supervisor.estimator:Linear": "voltvar.supervisor._state_estimation:Linearisation",
    "voltvar.daemon.supervisor.rows:Rows": "voltvar.supervisor._measurements:MeasurementSet",
    "voltvar.daemon.supervisor.paths:Paths": "voltvar.supervisor._paths:SupplyPaths",
    "voltvar.optimize.tuning.draws:Day": "voltvar.optimize.tuning.draws:RandomDay",
    "voltvar.optimize.tuning.generators:Generator": "voltvar.optimize.tuning.generators:ReadingGenerator",
    "voltvar.optimize.tuning.experiment:Space": "voltvar.optimize.tuning.experiment:SettingsSpace",
    "voltvar.optimize.tuning.study:Plan": "voltvar.optimize.tuning.study:TuningPlan",
    "voltvar.optimize.tuning.study:Study": "voltvar.optimize.tuning.study:TuningStudy",
    "voltvar.studies.protection.feeder:Branch": "voltvar.studies.protection.feeder:ProtectedBranch",
    "voltvar.studies.protection.feeder:Feeder": "voltvar.studies.protection.feeder:ProtectedFeeder",
    "voltvar.studies.protection.search:Effort": "voltvar.studies.protection.search:SearchEffort",
    "voltvar.console.api.commands:Command": "voltvar.console.api.commands:OrderBody",
    "voltvar.console.api.needs:Problem": "voltvar.console.api.needs:ErrorReply",
    "voltvar.console.api.history:Search": "voltvar.console.api.history:LogQuery",
    "voltvar.console.api.session:Standing": "voltvar.console.api.session:LoginState",
    "voltvar.optimize.law.line:Line": "voltvar.optimize.law.line:FittedLine",
    "voltvar.studies.allocation.methods:Options": "voltvar.studies.allocation.methods:AllocationOptions",
    "voltvar.studies.allocation.problem:Point": "voltvar.studies.allocation.problem:AllocatedFlow",
    "voltvar.studies.allocation.problem:Problem": "voltvar.studies.allocation.problem:AllocationProblem",
    "voltvar.optimize.law.study:Outcome": "voltvar.optimize.law.study:DayOutcome",
    "voltvar.optimize.law.study:Proposal": "voltvar.optimize.law.study:LawProposal",
    "voltvar.optimize.law.study:Study": "voltvar.optimize.law.study:LawStudy",
    "voltvar.optimize.law.study:Transformer": "voltvar.optimize.law.study:DistributionTransformer",
    "voltvar.daemon.supervisor.levers:Levers": "voltvar.supervisor._controls:Controls",
    "voltvar.daemon.supervisor.levers:Stepper": "voltvar.supervisor._controls:SteppedControl",
    "voltvar.daemon.supervisor.levers:Setter": "voltvar.supervisor._controls:SetpointControl",
    "voltvar.daemon.supervisor.situation:Situation": "voltvar.supervisor._dispatch:Dispatch",
    "voltvar.daemon.supervisor.situation:Checked": "voltvar.supervisor._dispatch:VerifiedChoice",
    "voltvar.daemon.supervisor.planning:Decision": "voltvar.supervisor._verification:DispatchDecision",
    "voltvar.daemon.supervisor.picture:Picture": "voltvar._released._dispatch:Picture",
    "voltvar.daemon.supervisor.supervisor:Supervisor": "voltvar._released._dispatch:Supervisor",
    "voltvar.optimize.dispatch:Problem": "voltvar.optimize.dispatch:DispatchProblem",
}
"""A function, class or constant, by its released place."""

MEMBERS: dict[str, str] = {
    "voltvar.supervisor.site_model:SiteModel.gauges": "meters",
    "voltvar.supervisor._measurements:MeasurementSet.gaps": "residuals",
    "voltvar.supervisor._measurements:MeasurementSet.voltage_gaps": "voltage_residuals",
    "voltvar.supervisor._forecast:Forecast.jumpiness": "variability",
    "voltvar.optimize.tuning.search:Tuning.thriftiest": "cheaper_alternative",
    "voltvar.supervisor._controls:Controls.steppers": "stepped",
    "voltvar.supervisor._controls:Controls.setters": "continuous",
    "voltvar.supervisor._dispatch:Dispatch.conceding": "relaxations",
    "voltvar.supervisor._dispatch:Dispatch.levers": "controls",
}
"""A method or attribute, as `module:Class.old` by the class's present place. It leads to the member's new
name, or to the place of a function or a property that takes the instance."""

ARGUMENTS: dict[str, dict[str, str]] = {
    "voltvar.supervisor.site_model:SiteModel.sees_flow": {"gauge": "meter"},
    "voltvar.supervisor._state_estimation:StateEstimator": {"binding": "model"},
    "voltvar.supervisor._measurements:MeasurementSet": {"binding": "model"},
    "voltvar.supervisor._forecast:Forecast": {"jumpiness": "variability"},
    "voltvar.supervisor._controls:Controls": {"binding": "model"},
    "voltvar.supervisor._dispatch:Dispatch": {"binding": "model", "levers": "controls"},
    "voltvar.supervisor._verification:decide": {"situation": "dispatch"},
    "voltvar.supervisor._guides:make_plan": {"binding": "model", "situation": "dispatch"},
    "voltvar.supervisor._look_ahead:LookAhead": {"binding": "model"},
    "voltvar.supervisor._horizon:plan_horizon": {"binding": "model"},
    "voltvar.supervisor._switching:order_switching": {"binding": "model"},
}
"""Renamed arguments, old to new, by the present place of their function, class or `Class.method`."""
