"""The meshes of problem files: boxes, and Gmsh or XDMF files."""

from fracfem.problems.meshes.box import box_domain
from fracfem.problems.meshes.domain import Domain
from fracfem.problems.meshes.files import file_cell_count, file_domains, mesh_files

__all__ = ["Domain", "box_domain", "file_cell_count", "file_domains", "mesh_files"]
