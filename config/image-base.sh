#!/usr/bin/env bash
# Makes a base image of Debian and its Python, for a machine that reaches Debian's packages and no registry
# of images. Run as root. See docs/deployment.md.
set -euo pipefail
name=${1:?give the name of the image to make}
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

mmdebstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates,libstdc++6,libgomp1 \
  bookworm "$folder/base.tar"
container=$(buildah from scratch)
buildah add --quiet "$container" "$folder/base.tar" /
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$container"
buildah commit --quiet --rm "$container" "$name"
