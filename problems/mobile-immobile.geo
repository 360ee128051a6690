// gmsh -2 mobile-immobile.geo: a column of three layers, 1 m by 0.2 m.
Point(1) = {0, 0, 0};
Point(2) = {0, 0.2, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = 2;
sand[] = Extrude{0.4, 0, 0}{Curve{1}; Layers{8}; Recombine;};
silt[] = Extrude{0.2, 0, 0}{Curve{sand[0]}; Layers{8}; Recombine;};
gravel[] = Extrude{0.4, 0, 0}{Curve{silt[0]}; Layers{8}; Recombine;};
Physical Surface("sand") = {sand[1]};
Physical Surface("silt") = {silt[1]};
Physical Surface("gravel") = {gravel[1]};
Physical Curve("inlet") = {1};
Physical Curve("outlet") = {gravel[0]};
