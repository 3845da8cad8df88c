# shellcheck shell=bash
# What the image's scripts share.

fail() {
  echo "error: $*" >&2
  exit 1
}

sql() {
  psql --no-psqlrc --quiet --no-align --tuples-only --set=ON_ERROR_STOP=1 "$@"
}

read_password() {
  local password=${GEOSHARD_PASSWORD-} file=${GEOSHARD_PASSWORD_FILE-}
  if [[ $file ]]; then
    [[ -z $password ]] || fail "set only one of GEOSHARD_PASSWORD and GEOSHARD_PASSWORD_FILE"
    [[ -f $file && -r $file ]] || fail "user $(id -u) cannot read GEOSHARD_PASSWORD_FILE, $file"
    password=$(<"$file")
  fi
  [[ $password ]] ||
    fail "there is no password: set GEOSHARD_PASSWORD, or name a file in GEOSHARD_PASSWORD_FILE"
  [[ $password != *[$'\r\n']* ]] || fail "the password must not have a line break"
  printf '%s' "$password"
}
