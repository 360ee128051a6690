// gmsh -1 dendrite.geo: a trunk that forks into a smooth and a spiny branch, with a synapse on the spiny one.
Point(1) = {0, 0, 0};
Point(2) = {0.6, 0, 0};
Point(3) = {1.24, -0.48, 0};
Point(4) = {1.08, 0.36, 0};
Point(5) = {1.24, 0.48, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {2, 4};
Line(4) = {4, 5};
MeshSize{:} = 0.1;
Physical Curve("trunk") = {1};
Physical Curve("smooth") = {2};
Physical Curve("spiny") = {3};
Physical Curve("synapse") = {4};
Physical Point("soma") = {1};
