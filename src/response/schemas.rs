//! The schemas of ids and labels, which are unions of plain types.

use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{ObjectBuilder, OneOfBuilder, Schema, Type};

fn one_of(types: &[Type]) -> RefOr<Schema> {
    let union = types
        .iter()
        .fold(OneOfBuilder::new(), |union, kind| union.item(ObjectBuilder::new().schema_type(kind.clone())));
    Schema::OneOf(union.build()).into()
}

pub fn id() -> RefOr<Schema> {
    one_of(&[Type::Integer, Type::String])
}

pub fn label() -> RefOr<Schema> {
    one_of(&[Type::Boolean, Type::Integer, Type::String, Type::Null])
}
