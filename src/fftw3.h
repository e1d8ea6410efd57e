/* pyFFTW's Cython interface includes fftw3.h, which its wheel lacks, and needs only this name. */
typedef struct fieldfit_opaque_iodim fftw_iodim;
