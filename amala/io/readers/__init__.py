"""One module a library. Each turns a file's header into a `Stored`, and leaves the voxels for later."""
