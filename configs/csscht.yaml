# CS-SCHT magnitudes of denoised beats. See docs/methods/csscht.md.
model:
  class_path: HadamardClassifier
  init_args:
    transform: csscht  # or ncht, ht
    head: fourier  # or lm; svm and knn keep training beats
data:
  inputs:
    class_path: BeatInputs
    init_args:
      wavelet: db6
      band_hz: [0.5, 30]
  views: 3
