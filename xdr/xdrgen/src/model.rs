//! A checked description. Names are in their Rust spelling, and references are resolved.

pub(crate) enum Definition {
    Const { name: String, value: u32 },
    Alias { name: String, target: Type },
    Enum(Enum),
    Struct(Struct),
    Union(Union),
}

#[derive(Clone)]
pub(crate) enum Type {
    Primitive(&'static str),
    /// An enum, struct or union, which encodes and decodes itself.
    Named {
        name: String,
        copy: bool,
    },
    Alias {
        name: String,
        target: Box<Type>,
    },
    FixedOpaque {
        bytes: u32,
    },
    Opaque {
        bound: Option<u32>,
    },
    String {
        bound: Option<u32>,
    },
    Array {
        element: Box<Type>,
        bound: Option<u32>,
    },
    Optional(Box<Type>),
    /// A pointer to the first of a chain of structs.
    List {
        element: String,
    },
}

impl Type {
    pub(crate) fn without_aliases(&self) -> &Type {
        match self {
            Type::Alias { target, .. } => target.without_aliases(),
            other => other,
        }
    }

    pub(crate) fn is_list(&self) -> bool {
        matches!(self.without_aliases(), Type::List { .. })
    }

    pub(crate) fn is_copy(&self) -> bool {
        match self {
            Type::Primitive(_) | Type::FixedOpaque { .. } => true,
            Type::Named { copy, .. } => *copy,
            Type::Alias { target: inner, .. } | Type::Optional(inner) => inner.is_copy(),
            Type::Opaque { .. } | Type::String { .. } => false,
            Type::Array { .. } | Type::List { .. } => false,
        }
    }
}

pub(crate) struct Enum {
    pub(crate) name: String,
    pub(crate) labels: Vec<(String, u32)>,
}

pub(crate) struct Struct {
    pub(crate) name: String,
    pub(crate) fields: Vec<(String, Type)>,
}

impl Struct {
    pub(crate) fn is_copy(&self) -> bool {
        self.fields.iter().all(|(_, field)| field.is_copy())
    }
}

/// What an arm carries. `None` is `void`.
pub(crate) type Payload = Option<Type>;

pub(crate) struct Union {
    pub(crate) name: String,
    pub(crate) discriminant: String,
    pub(crate) cases: Vec<(String, Payload)>,
    pub(crate) default: Option<Payload>,
}

impl Union {
    pub(crate) fn is_copy(&self) -> bool {
        let payloads = self.cases.iter().map(|(_, payload)| payload).chain(&self.default);
        payloads.flatten().all(Type::is_copy)
    }
}
