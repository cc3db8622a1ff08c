# Sourced by mpi.sh: the ways to get what is missing. Those whose name starts with `from_` need no root.

# try_install WHAT APT-PACKAGES DNF-PACKAGES PACMAN-PACKAGES ZYPPER-PACKAGES: installs them for the
# whole system. If it cannot, it fails, and $install_hint says what an administrator would do.
try_install() {
    local command
    install_hint="Install it (on Debian: $2) and try again."
    if command -v apt-get >/dev/null; then
        command="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $2"
    elif command -v dnf >/dev/null; then
        command="dnf install -y $3"
    elif command -v pacman >/dev/null; then
        command="pacman -S --needed --noconfirm $4"
    elif command -v zypper >/dev/null; then
        command="zypper --non-interactive install $5"
    else
        return 1
    fi
    install_hint="Install it, and try again:"$'\n'"  sudo sh -c '$command'"
    if [ "$(id -u)" = 0 ]; then
        echo "$1 is missing. Installing it with: $command" >&2
        sh -c "$command" >&2
    elif sudo -n true 2>/dev/null; then
        echo "$1 is missing. Installing it with: sudo sh -c '$command'" >&2
        sudo sh -c "$command" >&2
    else
        return 1
    fi
}

# The same, for what cannot go under `target`.
install_packages() {
    try_install "$@" || give_up "$1 is missing. $install_hint"
}

# must_fetch PREFIX WHAT PACKAGES...: whether something that is missing has to come from PREFIX,
# because it did before, or because try_install fails.
must_fetch() {
    [ -e "$1/.installed" ] && return
    try_install "${@:2}" && return 1
    echo "$2 is missing, and cannot be installed for the whole system. It goes under target instead." >&2
}

give_up() {
    echo "$*" >&2
    exit 1
}

# from_apt FOLDER PACKAGE: unpacks one of the distribution's packages there, without what it depends on.
from_apt() {
    local folder=$1 package=$2
    is_installed "$folder" "$package" && return
    command -v apt-get >/dev/null || return 1
    echo "Fetching the distribution's $package into $folder" >&2
    rm -rf "$folder"
    mkdir -p "$folder/lists/partial"
    # The system's lists of packages may be stale or absent, and only root can renew those.
    local own_lists=(-o "Dir::State::Lists=$folder/lists" -o "Dir::Cache=$folder/lists")
    (
        cd "$folder"
        apt-get -qq download "$package" 2>/dev/null ||
            { apt-get -qq "${own_lists[@]}" update; apt-get -qq "${own_lists[@]}" download "$package"; }
    ) >&2 && dpkg-deb --extract "$folder"/*.deb "$folder" || return 1
    rm -rf "$folder/lists" "$folder"/*.deb
    note_installed "$folder" "$package"
}

# Prints a Python that is new enough. An enterprise system's `python3` often is not.
find_python() {
    local python
    for python in python3 python3.{15..10}; do
        "$python" -c 'import sys, venv; sys.exit(sys.version_info < (3, 10))' 2>/dev/null && echo "$python" && return
    done
    return 1
}

# from_pypi PREFIX REQUIREMENT...: installs wheels in PREFIX, unless they are there.
from_pypi() {
    local prefix=$1 python pip
    shift
    is_installed "$prefix" "$@" && return
    python=$(find_python) || { try_install Python python3 python3.12 python python312 && python=$(find_python); } ||
        give_up "Fetching $* needs Python 3.10 or later. For conda-forge's packages, micromamba, mamba or conda will do instead."
    echo "Fetching $* from PyPI into $prefix" >&2
    # Debian leaves pip out of Python. Any copy of it can install into an environment that has none.
    if "$python" -c 'import ensurepip' 2>/dev/null; then
        "$python" -m venv --clear "$prefix"
        pip=-mpip
    else
        "$python" -m venv --clear --without-pip "$prefix"
        if ! pip=$("$python" -c 'import pip; print(pip.__path__[0])' 2>/dev/null); then
            from_apt "$root/target/tools/pip" python3-pip-whl || give_up "Fetching $* needs Python's pip."
            pip=$(echo "$root"/target/tools/pip/usr/share/python-wheels/pip-*.whl)/pip
        fi
    fi
    "$prefix/bin/python" "$pip" install --quiet --no-cache-dir --disable-pip-version-check "$@" >&2
    note_installed "$prefix" "$@"
}

# from_conda_forge PREFIX PACKAGE...: the same for conda-forge's packages. Without a conda on the
# PATH, it fetches rattler, which is the conda project's installer as a wheel.
from_conda_forge() {
    local prefix=$1 cache=$root/target/tools/downloads conda
    shift
    is_installed "$prefix" "$@" && return
    conda=$(command -v micromamba || command -v mamba || command -v conda) ||
        from_pypi "$root/target/tools/rattler" 'py-rattler>=0.28,<0.29'
    echo "Fetching $* from conda-forge into $prefix" >&2
    rm -rf "$prefix"
    # A cluster's home folders are small, so the downloads stay out of them.
    if [ -n "$conda" ]; then
        CONDA_PKGS_DIRS=$cache "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@" >&2
    else
        "$root/target/tools/rattler/bin/python" "$root/.ci/conda-forge.py" "$cache" "$prefix" "$@" >&2
    fi
    note_installed "$prefix" "$@"
}

# The note is written last, so an installation that was cut short is made again. It names the
# prefix, because an installation does not work once it has been moved.
note_installed() {
    echo "$*" >"$1/.installed"
}

is_installed() {
    [ "$(cat "$1/.installed" 2>/dev/null)" = "$*" ]
}
