//! Settings that are lists of `name=value`.

/// The items of a list of `name=value`, in lower case.
pub fn pairs(text: &str) -> impl Iterator<Item = Result<(String, String), String>> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(|item| {
        let (name, value) =
            item.split_once('=').ok_or(format!("\"{item}\" is not of the form name=value"))?;
        Ok((name.trim().to_lowercase(), value.trim().to_lowercase()))
    })
}

pub fn is_second(name: &str, value: &str, [first, second]: [&str; 2]) -> Result<bool, String> {
    match value == first || value == second {
        true => Ok(value == second),
        false => Err(format!("{name} must be {first} or {second}")),
    }
}
