"""Files of plain arrays: NumPy's, MATLAB's, Octave's, Matrix Market and safetensors."""
