# shellcheck shell=bash
# Installs the tools in package.json under target/, and puts them on PATH and NODE_PATH. Source it from the root.

command -v npm >/dev/null || scripts/install-packages nodejs npm

tools=$PWD/target/console-tools
if ! cmp -s tests/browser/package.json "$tools/installed.json"; then
    mkdir -p "$tools"
    cp tests/browser/package.json "$tools/"
    npm install --prefix "$tools" --include=dev --ignore-scripts --no-package-lock --no-audit --no-fund >&2
    cp tests/browser/package.json "$tools/installed.json"
fi
export PATH=$tools/node_modules/.bin:$PATH NODE_PATH=$tools/node_modules
