//! How a field is declared. Validation, the OpenAPI document and the command line's flags are all made
//! from these declarations, which stand beside the code that reads them.

pub struct Parameter {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Integer {
        least: u64,
    },
    Number {
        least: f64,
        most: f64,
    },
    Flag,
    Choice(&'static [&'static str]),
    Text,
    /// Text with commas between its items. It may be given more than once.
    List,
    /// Numbers in arrays nested between so many levels deep.
    Array {
        least: usize,
        most: usize,
    },
    Ids,
    Labels,
    Teleport,
    Neighbors,
}

impl Kind {
    pub fn is_scalar(self) -> bool {
        matches!(
            self,
            Self::Integer { .. } | Self::Number { .. } | Self::Flag | Self::Choice(_) | Self::Text | Self::List
        )
    }
}

macro_rules! parameters {
    ($($constant:ident $name:literal $kind:expr, $about:literal;)+) => {
        $(pub const $constant: Parameter = Parameter { name: $name, kind: $kind, about: $about };)+
    };
}

pub(super) use parameters;

pub const MATRIX: Kind = Kind::Array { least: 2, most: 2 };
pub const VECTOR: Kind = Kind::Array { least: 1, most: 1 };
pub const COUNT: Kind = Kind::Integer { least: 0 };

/// What a route accepts.
#[derive(Clone, Copy)]
pub struct Accepted(pub(super) &'static [&'static [Parameter]]);

impl Accepted {
    pub fn iter(self) -> impl Iterator<Item = &'static Parameter> {
        self.0.iter().copied().flatten()
    }
}
