//! Reads definitions and checks each against those before it.

use std::collections::HashMap;

use crate::Error;
use crate::lexer::Token;
use crate::model::{Definition, Enum, Payload, Struct, Type, Union};
use crate::names::{self, DEFAULT_VARIANT, camel_case};

pub(crate) fn parse(tokens: &[Token<'_>]) -> Result<Vec<Definition>, Error> {
    let mut parser = Parser { rest: tokens, ..Parser::default() };
    let mut definitions = Vec::new();
    while !parser.rest.is_empty() {
        definitions.push(parser.definition()?);
        parser.expect(";")?;
    }
    Ok(definitions)
}

#[derive(Clone)]
enum Symbol {
    Const(u32),
    Type(Type),
    /// A struct that ends in a pointer to itself.
    ListElement(String),
}

#[derive(Default)]
struct Parser<'a> {
    rest: &'a [Token<'a>],
    /// The line of the last token taken.
    line: usize,
    /// By Rust name, so that two spellings of one name collide here and not in the compiler.
    symbols: HashMap<String, Symbol>,
    labels_by_enum: HashMap<String, Vec<String>>,
}

/// Definitions.
impl Parser<'_> {
    fn definition(&mut self) -> Result<Definition, Error> {
        match self.next()? {
            "const" => self.constant(),
            "typedef" => self.alias(),
            "enum" => self.enumeration().map(Definition::Enum),
            "struct" => self.structure().map(Definition::Struct),
            "union" => self.union().map(Definition::Union),
            other => self.fail(format!("expected a definition, found `{other}`")),
        }
    }

    fn constant(&mut self) -> Result<Definition, Error> {
        let name = self.identifier()?.to_owned();
        self.require_new(&name)?;
        self.expect("=")?;
        let value = self.value()?;
        self.symbols.insert(name.clone(), Symbol::Const(value));
        Ok(Definition::Const { name, value })
    }

    fn alias(&mut self) -> Result<Definition, Error> {
        let (name, target) = self.declaration()?;
        let name = camel_case(name);
        self.require_new(&name)?;
        let alias = Type::Alias { name: name.clone(), target: Box::new(target.clone()) };
        self.symbols.insert(name.clone(), Symbol::Type(alias));
        Ok(Definition::Alias { name, target })
    }

    fn enumeration(&mut self) -> Result<Enum, Error> {
        let name = self.new_type_name()?;
        self.expect("{")?;
        let mut labels = vec![self.label(&[])?];
        while self.take(",") {
            labels.push(self.label(&labels)?);
        }
        self.expect("}")?;
        self.define(&name, true);
        let label_names = labels.iter().map(|(label, _)| label.clone()).collect();
        self.labels_by_enum.insert(name.clone(), label_names);
        Ok(Enum { name, labels })
    }

    fn label(&mut self, earlier: &[(String, u32)]) -> Result<(String, u32), Error> {
        let spelling = self.identifier()?;
        self.expect("=")?;
        let (label, value) = (camel_case(spelling), self.value()?);
        if earlier.iter().any(|other| other.0 == label || other.1 == value) {
            return self.fail(format!("`{spelling}` repeats the name or value of another label"));
        }
        Ok((label, value))
    }

    fn structure(&mut self) -> Result<Struct, Error> {
        let mut structure = Struct { name: self.new_type_name()?, fields: Vec::new() };
        self.expect("{")?;
        while !self.take("}") {
            if !structure.fields.is_empty() && self.take_link(&structure.name)? {
                let name = structure.name.clone();
                self.symbols.insert(name.clone(), Symbol::ListElement(name));
                return Ok(structure);
            }
            structure.fields.push(self.field(&structure.fields)?);
        }
        if structure.fields.is_empty() {
            return self.fail("a struct needs a field".into());
        }
        self.define(&structure.name, structure.is_copy());
        Ok(structure)
    }

    /// Takes `owner *name; }`, if a pointer to the struct `owner` comes next.
    fn take_link(&mut self, owner: &str) -> Result<bool, Error> {
        let [target, star, ..] = self.rest else { return Ok(false) };
        if star.text != "*" || camel_case(target.text) != owner {
            return Ok(false);
        }
        self.next()?;
        self.expect("*")?;
        self.identifier()?;
        self.expect(";")?;
        if !self.take("}") {
            return self.fail("a struct may point to itself only in its last field".into());
        }
        Ok(true)
    }

    fn field(&mut self, earlier: &[(String, Type)]) -> Result<(String, Type), Error> {
        let (spelling, field) = self.declaration()?;
        let name = names::field(spelling);
        if earlier.iter().any(|other| other.0 == name) {
            return self.fail(format!("there are two fields named `{spelling}`"));
        }
        self.expect(";")?;
        Ok((name, field))
    }

    fn union(&mut self) -> Result<Union, Error> {
        let (name, discriminant) = (self.new_type_name()?, self.switch()?);
        let mut union = Union { name, discriminant, cases: Vec::new(), default: None };
        self.expect("{")?;
        self.expect("case")?;
        self.arm(&mut union)?;
        while self.take("case") {
            self.arm(&mut union)?;
        }
        if self.take("default") {
            union.default = Some(self.default_arm(&union)?);
        }
        self.expect("}")?;
        self.define(&union.name, union.is_copy());
        Ok(union)
    }

    /// Takes `switch (type name)` and gives the enum's name.
    fn switch(&mut self) -> Result<String, Error> {
        self.expect("switch")?;
        self.expect("(")?;
        let (_, discriminant) = self.declaration()?;
        self.expect(")")?;
        match discriminant.without_aliases() {
            Type::Named { name, .. } if self.labels_by_enum.contains_key(name) => Ok(name.clone()),
            _ => self.fail("a union must switch on an enum".into()),
        }
    }

    /// Takes what follows `case`: one or more labels and the payload that they share.
    fn arm(&mut self, union: &mut Union) -> Result<(), Error> {
        let first = union.cases.len();
        while union.cases.len() == first || self.take("case") {
            union.cases.push((self.case_label(union)?, None));
        }
        let payload = self.payload()?;
        union.cases[first..].iter_mut().for_each(|case| case.1.clone_from(&payload));
        Ok(())
    }

    fn case_label(&mut self, union: &Union) -> Result<String, Error> {
        let spelling = self.identifier()?;
        let label = camel_case(spelling);
        if !self.labels_by_enum[&union.discriminant].contains(&label) {
            return self.fail(format!("`{spelling}` is not a label of the union's enum"));
        }
        if union.cases.iter().any(|case| case.0 == label) {
            return self.fail(format!("there are two cases for `{spelling}`"));
        }
        self.expect(":")?;
        Ok(label)
    }

    fn default_arm(&mut self, union: &Union) -> Result<Payload, Error> {
        if union.cases.iter().any(|case| case.0 == DEFAULT_VARIANT) {
            return self.fail(format!("the default arm and a case are both `{DEFAULT_VARIANT}`"));
        }
        self.expect(":")?;
        self.payload()
    }

    fn payload(&mut self) -> Result<Payload, Error> {
        let payload = if self.take("void") { None } else { Some(self.declaration()?.1) };
        self.expect(";")?;
        Ok(payload)
    }

    fn new_type_name(&mut self) -> Result<String, Error> {
        let name = camel_case(self.identifier()?);
        self.require_new(&name)?;
        Ok(name)
    }

    fn require_new(&self, name: &str) -> Result<(), Error> {
        if self.symbols.contains_key(name) {
            return self.fail(format!("`{name}` is defined twice"));
        }
        Ok(())
    }

    fn define(&mut self, name: &str, copy: bool) {
        let named = Type::Named { name: name.to_owned(), copy };
        self.symbols.insert(name.to_owned(), Symbol::Type(named));
    }
}

/// Declarations and tokens.
impl<'a> Parser<'a> {
    fn declaration(&mut self) -> Result<(&'a str, Type), Error> {
        let base = match self.next()? {
            "opaque" => return Ok((self.identifier()?, self.opaque()?)),
            "string" => return Ok((self.identifier()?, Type::String { bound: self.bound()? })),
            first => self.base_type(first)?,
        };
        if self.take("*") {
            return Ok((self.identifier()?, Type::Optional(self.element(base)?)));
        }
        let name = self.identifier()?;
        match self.peek() {
            Some("<") => {
                Ok((name, Type::Array { element: self.element(base)?, bound: self.bound()? }))
            }
            Some("[") => self.fail("only `opaque` may have a fixed length".into()),
            _ => Ok((name, base)),
        }
    }

    fn base_type(&mut self, first: &str) -> Result<Type, Error> {
        match first {
            "unsigned" if self.take("hyper") => Ok(Type::Primitive("u64")),
            "unsigned" => self.expect("int").map(|()| Type::Primitive("u32")),
            "hyper" => Ok(Type::Primitive("i64")),
            "int" => Ok(Type::Primitive("i32")),
            "bool" => Ok(Type::Primitive("bool")),
            name => match self.symbols.get(&camel_case(name)).cloned() {
                Some(Symbol::Type(known)) => Ok(known),
                Some(Symbol::ListElement(element)) if self.take("*") => Ok(Type::List { element }),
                Some(Symbol::ListElement(_)) => {
                    self.fail(format!("`{name}` is a linked list: use it through a pointer"))
                }
                _ => self.fail(format!("`{name}` is not a type defined above")),
            },
        }
    }

    /// A list and an array are both `Vec`, so a container could not tell which one to encode.
    fn element(&self, element: Type) -> Result<Box<Type>, Error> {
        if element.is_list() {
            return self.fail("wrap this linked list in a struct to put it in a container".into());
        }
        Ok(Box::new(element))
    }

    fn opaque(&mut self) -> Result<Type, Error> {
        if !self.take("[") {
            return Ok(Type::Opaque { bound: self.bound()? });
        }
        match self.value()? {
            0 => self.fail("a fixed length cannot be zero".into()),
            bytes => self.expect("]").map(|()| Type::FixedOpaque { bytes }),
        }
    }

    fn bound(&mut self) -> Result<Option<u32>, Error> {
        self.expect("<")?;
        if self.take(">") {
            return Ok(None);
        }
        let bound = self.value()?;
        self.expect(">").map(|()| Some(bound))
    }

    fn value(&mut self) -> Result<u32, Error> {
        let text = self.next()?;
        if let Some(Symbol::Const(value)) = self.symbols.get(text) {
            return Ok(*value);
        }
        let parsed = match text.strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => u32::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }),
        };
        parsed.or_else(|_| {
            self.fail(format!("`{text}` is neither a 32-bit number nor a constant defined above"))
        })
    }

    fn identifier(&mut self) -> Result<&'a str, Error> {
        match self.next()? {
            name if name.starts_with(|c: char| c.is_ascii_alphabetic()) => Ok(name),
            other => self.fail(format!("expected a name, found `{other}`")),
        }
    }

    fn expect(&mut self, text: &str) -> Result<(), Error> {
        match self.next()? {
            found if found == text => Ok(()),
            found => self.fail(format!("expected `{text}`, found `{found}`")),
        }
    }

    fn take(&mut self, text: &str) -> bool {
        self.peek() == Some(text) && self.next().is_ok()
    }

    fn peek(&self) -> Option<&'a str> {
        self.rest.first().map(|token| token.text)
    }

    fn next(&mut self) -> Result<&'a str, Error> {
        let Some((token, rest)) = self.rest.split_first() else {
            return self.fail("the description ends inside a definition".into());
        };
        (self.rest, self.line) = (rest, token.line);
        Ok(token.text)
    }

    fn fail<T>(&self, message: String) -> Result<T, Error> {
        Err(Error { line: self.line, message })
    }
}
