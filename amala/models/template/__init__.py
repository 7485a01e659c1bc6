"""The deformable template model: y_i(v) = I(v + u_i(v)) + noise, with I = K_p alpha and u_i = K_g z_i."""
