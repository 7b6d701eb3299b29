//! Keys, inline or from a file. No message ever holds one.

use crate::reader::{Reader, Table};
use crate::value;
use steadyd_policy::Error;
use steadyd_proto::Escaped;
use steadyd_proto::udp::Secret;

/// The kernel's limit.
const MAX_PASSWORD_LEN: usize = 80;
const ADVISED_LEN: usize = 16;

/// The secrets under `name`, or on the lines of the file under `name-file`.
pub(crate) fn read<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    name: &str,
) -> Option<Vec<Secret>> {
    let file_key = format!("{name}-file");
    let inline = reader.list(table, name, |found| value::text(found).map(Secret::new));
    let directory = reader.directory();
    let from_file = reader.get(table, &file_key, |found| {
        let path = directory.join(value::text(found)?);
        let text = crate::read_text(&path)
            .map_err(|why| format!("{} {why}", Escaped(&path.to_string_lossy())))?;
        Ok(text
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .map(Secret::new)
            .collect::<Vec<_>>())
    });
    let place = if inline.is_some() { name } else { &file_key };
    if inline.is_some() && from_file.is_some() {
        reader.refuse(
            table,
            &file_key,
            &format!("both `{name}` and `{file_key}` are set"),
            "keep one",
        );
    }
    let secrets = inline.or(from_file)?;
    if !(1..=2).contains(&secrets.len()) || secrets.iter().any(|secret| secret.reveal().is_empty())
    {
        reader.refuse(
            table,
            place,
            "expected one key, or two while changing it",
            "a key may not be empty",
        );
    } else if secrets.iter().any(|secret| secret.reveal().len() < ADVISED_LEN) {
        let warning = Error::new(
            table.span_of(place),
            format!("a key of under {ADVISED_LEN} bytes can be guessed from one recorded packet"),
        );
        reader.warn(warning.help("make one with `openssl rand -base64 24`"));
    }
    Some(secrets)
}

pub(crate) fn read_password<'a>(reader: &mut Reader<'a>, table: &Table<'a>) -> Option<Secret> {
    let mut secrets = read(reader, table, "password")?;
    if secrets.len() > 1 || secrets.iter().any(|secret| secret.reveal().len() > MAX_PASSWORD_LEN) {
        let key = if table.has("password") { "password" } else { "password-file" };
        reader.refuse(table, key, "TCP MD5 takes one secret of at most 80 bytes", "shorten it");
    }
    secrets.pop()
}
