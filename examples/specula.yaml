# A SPECULA system that frim-gpu controls. specula_loop.py calibrates it and runs it.
main:
  class: SimulParams
  root_dir: calibration
  pixel_pupil: 72
  pixel_pitch: 0.0333333333
  total_time: 0.3
  time_step: 0.002
  add_modules: [frim_gpu.adapters.specula]  # This key,

control:                                    # and this block, replace Modalrec and Integrator.
  class: FrimControl
  simul_params_ref: main
  sh_ref: sh
  slopec_ref: slopec
  intmat_object: matrix
  seeing: 0.7
  delay: 1
  inputs: {in_slopes: slopec.out_slopes}

seeing: {class: WaveGenerator, constant: 0.7}
wind_speed: {class: WaveGenerator, constant: [8, 15]}
wind_direction: {class: WaveGenerator, constant: [0, 70]}
star: {class: Source, polar_coordinates: [0, 0], magnitude: 8, wavelengthInNm: 600}
pupilstop: {class: Pupilstop, simul_params_ref: main}

atmo:
  class: AtmoEvolution
  simul_params_ref: main
  L0: 25
  heights: [0, 0]
  Cn2: [0.6, 0.4]
  pixel_phasescreens: 512
  inputs: {seeing: seeing.output, wind_speed: wind_speed.output, wind_direction: wind_direction.output}

prop:
  class: AtmoPropagation
  simul_params_ref: main
  source_dict_ref: [star]
  inputs: {atmo_layer_list: [atmo.layer_list], common_layer_list: [pupilstop, "dm.out_layer:-1"]}

sh:
  class: SH
  wavelengthInNm: 600
  subap_on_diameter: 12
  subap_wanted_fov: 2.475
  sensor_pxscale: 0.3094
  fov_ovs_coeff: 1
  subap_npx: 8
  inputs: {in_ef: prop.out_star_ef}

detector:
  class: CCD
  simul_params_ref: main
  size: [96, 96]
  dt: 0.002
  bandw: 100
  photon_noise: true
  inputs: {in_i: sh.out_i}

slopec:
  class: ShSlopec
  subapdata_object: subapertures
  inputs: {in_pixels: detector.out_pixels}

dm:
  class: DM
  simul_params_ref: main
  ifunc_object: mirror
  height: 0
  inputs: {in_command: control.out_comm}

psf:
  class: PSF
  simul_params_ref: main
  wavelengthInNm: 1650
  nd: 2
  start_time: 0.1
  inputs: {in_ef: prop.out_star_ef}
