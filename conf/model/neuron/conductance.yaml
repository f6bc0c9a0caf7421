_target_: snnlab.nn.ConductanceLIF
_partial_: true
preset: cortical_inhibitory  # AMPA and GABA, tau 10 ms
refractory: 0.0
tau_inh: 2.0
