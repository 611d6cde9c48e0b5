#!/bin/bash
# git.sh BUNDLE: clones into ./clone, commits there, and checks every object and file.
# shellcheck source=integration/guest/prelude.sh
source "${0%/*}/../guest/prelude.sh"
strict

export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
git clone --quiet "$1" clone
cd clone
echo new >added
git add added
git -c user.name=test -c user.email=test@example.test commit --quiet --message=Add
git repack -adq
forget
git fsck --full --strict
# Without its index, git reads every file again.
rm .git/index
git reset --quiet
same "$(git status --porcelain)" ""
same "$(git rev-list --count HEAD)" 2
