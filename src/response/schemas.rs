//! OpenAPI schemas for ids, labels and columns, whose values can have one of several JSON types.

use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{ArrayBuilder, ObjectBuilder, OneOfBuilder, Schema, SchemaType, Type};

fn one_of(types: &[Type]) -> RefOr<Schema> {
    let item = |kind: &Type| ObjectBuilder::new().schema_type(kind.clone());
    Schema::OneOf(types.iter().map(item).fold(OneOfBuilder::new(), OneOfBuilder::item).build()).into()
}

pub fn id() -> RefOr<Schema> {
    one_of(&[Type::Integer, Type::String])
}

pub fn label() -> RefOr<Schema> {
    one_of(&[Type::Boolean, Type::Integer, Type::String, Type::Null])
}

pub fn scalar() -> RefOr<Schema> {
    one_of(&[Type::Boolean, Type::Number, Type::String, Type::Null])
}

pub fn rows() -> RefOr<Schema> {
    // A column that is carried over from the input may hold any JSON value.
    let column = ArrayBuilder::new().items(ObjectBuilder::new().schema_type(SchemaType::AnyValue));
    Schema::Object(ObjectBuilder::new().additional_properties(Some(column)).build()).into()
}

pub fn ids() -> RefOr<Schema> {
    Schema::Array(ArrayBuilder::new().items(id()).build()).into()
}

pub fn labels() -> RefOr<Schema> {
    Schema::Array(ArrayBuilder::new().items(label()).build()).into()
}
