#!/bin/sh
# Installs what is missing of R, the packages in DESCRIPTION and the packages named as arguments. Checks for Rust.
set -eu

has() { command -v "$1" >/dev/null 2>&1; }

as_root() {
  if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# sudo may ask for a password only where someone can answer.
can_use_apt() {
  has apt-get || return 1
  [ "$(id -u)" -eq 0 ] || { has sudo && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; }
}

# Installs those of the named packages that apt knows. A failure shows in what is still missing afterwards.
apt_install() {
  can_use_apt || return 0
  as_root apt-get update -qq || true
  known=
  for name in "$@"; do
    if apt-cache show "$name" >/dev/null 2>&1; then known="$known $name"; fi
  done
  [ -n "$known" ] || return 0
  echo "Installing with apt:$known"
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $known || true
}

if ! has Rscript || ! has cc; then apt_install r-base-dev r-recommended; fi
if ! has Rscript; then
  cat >&2 <<'END'
lagom needs R 4.2 or newer with its build tools. Install them, then run this command again:
  Debian, Ubuntu:  sudo apt-get install r-base-dev r-recommended
  Fedora:          sudo dnf install R
  macOS:           xcode-select --install && brew install r
  Windows:         R and Rtools, from https://www.r-project.org
END
  exit 1
fi

Rscript -e 'source("tools/msrv.R"); invisible(suppressMessages(find_rust()))'

# Only the vignettes need pandoc, so its absence is no error here.
has pandoc || apt_install pandoc
# R CMD check --as-cran warns without it.
has qpdf || apt_install qpdf

missing=$(Rscript tools/deps.R list "$@")
# apt's R packages serve only apt's R.
if [ -n "$missing" ] && [ "$(R RHOME)" = /usr/lib/R ]; then
  apt_install $(echo "$missing" | tr '[:upper:]' '[:lower:]' | sed 's/^/r-cran-/')
fi
Rscript tools/deps.R install "$@"
