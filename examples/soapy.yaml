# A Soapy system that frim-gpu controls. soapy_loop.py runs it.
pupilSize: 72
nGS: 1
nDM: 1
nSci: 1
nIters: 150
loopTime: 0.002
loopDelay: 1
verbosity: 0

Reconstructor:            # These are the only keys that differ from Soapy's own loop.
  type: Frim              # Or PredictiveFrim.
  loadModule: frim_gpu.adapters.soapy

Atmosphere:
  scrnNo: 2
  scrnHeights: [0, 0]
  scrnStrengths: [0.6, 0.4]
  windDirs: [0, 70]
  windSpeeds: [8, 15]
  wholeScrnSize: 512
  r0: 0.15
  L0: [25, 25]
  randomSeed: 1

Telescope:
  telDiam: 2.4

WFS:
  0:
    GSPosition: [0, 0]
    GSMag: 8
    wavelength: 600e-9
    nxSubaps: 12
    pxlsPerSubap: 8
    subapFOV: 2.5
    subapFieldStop: True
    photonNoise: True
    fftwFlag: FFTW_ESTIMATE

DM:
  0:
    type: FastPiezo
    nxActuators: 13
    iMatValue: 20

Science:
  0:
    position: [0, 0]
    wavelength: 1.65e-6
    FOV: 2.0
    pxls: 32
    fftwFlag: FFTW_ESTIMATE
