// gmsh -2 allen-cahn.geo: the unit disk in curved triangles.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Mesh.MeshSizeMax = 0.17;
Mesh.ElementOrder = 2;
Physical Surface("disk") = {1};
Physical Curve("rim") = {1};
