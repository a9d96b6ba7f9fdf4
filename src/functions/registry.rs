//! Finds a descriptor by its id, or by the name of a function of PostgreSQL's.

use offload_plan::FunctionId;

/// The descriptors of each family.
pub struct Registry<T: 'static>(pub &'static [&'static [&'static T]]);

impl<T> Registry<T> {
    pub fn get(&self, id: FunctionId) -> &'static T {
        self.0[usize::from(id.family)][usize::from(id.position)]
    }

    pub fn id_of(&self, descriptor: &T) -> FunctionId {
        let find = |(members, family): (&&[&T], u8)| {
            let position = members.iter().position(|member| std::ptr::eq(*member, descriptor))?;
            Some(FunctionId {
                family,
                position: position.try_into().expect("a family has at most 256 members"),
            })
        };
        self.0.iter().zip(0..).find_map(find).expect("the descriptor is in its file's FAMILY")
    }

    pub fn all(&self) -> impl Iterator<Item = &'static T> + use<T> {
        self.0.iter().copied().flatten().copied()
    }
}

/// The names that PostgreSQL's `fmgroids.h` may have for a signature such as `substr(text,int4)`: `SUBSTR_TEXT_INT4`
/// if the function is overloaded, and `SUBSTR` if not. That differs between versions.
pub fn symbols_of(signature: &str) -> [String; 2] {
    let signature = signature.to_ascii_uppercase();
    let name = signature.split('(').next().unwrap_or_default().into();
    [signature.replace(['(', ','], "_").replace(')', ""), name]
}
