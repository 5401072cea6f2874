//! `#[derive(Cbor)]`, for `fleetkey_core::cbor`, which says why it exists. It is no stable interface.

use proc_macro2::TokenStream;
use quote::{ToTokens as _, quote};
use syn::{Attribute, Data, DataEnum, DeriveInput, Error, Fields, Type, parse_quote};

/// Implements `Read` and `Write`, and minicbor's `Decode` and `Encode` by those, with the encoding
/// that minicbor would derive.
///
/// It takes a struct whose fields are numbered in order from 0, a struct around one unnamed field,
/// or an enum with no fields. A field may have `default` or `with = "minicbor::bytes"`.
#[proc_macro_derive(Cbor, attributes(n, cbor))]
pub fn derive(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let input = syn::parse_macro_input!(input as DeriveInput);
    expand(&input).unwrap_or_else(Error::into_compile_error).into()
}

/// What the attributes of a field or a variant say.
#[derive(Default)]
struct Marks {
    number: Option<u64>,
    is_bytes: bool,
    has_default: bool,
}

fn expand(input: &DeriveInput) -> syn::Result<TokenStream> {
    let (read, write) = match &input.data {
        Data::Struct(data) => structure(&data.fields)?,
        Data::Enum(data) => choice(data)?,
        Data::Union(_) => return Err(Error::new_spanned(input, "a union has no encoding")),
    };
    let name = &input.ident;
    let [reads, writes] = [parse_quote!(crate::cbor::Read), parse_quote!(crate::cbor::Write)].map(
        |bound: syn::TypeParamBound| {
            let mut generics = input.generics.clone();
            generics.type_params_mut().for_each(|one| one.bounds.push(bound.clone()));
            generics.params
        },
    );
    let (_, arguments, _) = input.generics.split_for_impl();
    Ok(quote! {
        impl<#reads> crate::cbor::Read for #name #arguments {
            fn read(r: &mut crate::cbor::Reader<'_>) -> Self {
                #read
            }
        }

        impl<#writes> crate::cbor::Write for #name #arguments {
            fn write(&self, w: &mut crate::cbor::Writer) {
                #write
            }
        }

        impl<'b, Context, #reads> minicbor::Decode<'b, Context> for #name #arguments {
            fn decode(
                d: &mut minicbor::Decoder<'b>,
                _: &mut Context,
            ) -> ::core::result::Result<Self, minicbor::decode::Error> {
                crate::cbor::decode(d)
            }
        }

        impl<Context, #writes> minicbor::Encode<Context> for #name #arguments {
            fn encode<Sink: minicbor::encode::Write>(
                &self,
                e: &mut minicbor::Encoder<Sink>,
                _: &mut Context,
            ) -> ::core::result::Result<(), minicbor::encode::Error<Sink::Error>> {
                crate::cbor::encode(self, e)
            }
        }
    })
}

/// The bodies of `read` and `write`.
fn structure(fields: &Fields) -> syn::Result<(TokenStream, TokenStream)> {
    let (mut reads, mut writes, mut length) = (Vec::new(), Vec::new(), quote!(0));
    for (place, field) in fields.iter().enumerate() {
        let marks = Marks::of(&field.attrs)?;
        if marks.number != Some(place as u64) {
            return Err(Error::new_spanned(field, "number the fields in order, from 0"));
        }
        let (read, write) = match marks.is_bytes {
            true => (quote!(ReadBytes::read_bytes), quote!(WriteBytes::write_bytes)),
            false => (quote!(Read::read), quote!(Write::write)),
        };
        let (read, write) = (quote!(crate::cbor::#read(r)), quote!(crate::cbor::#write));
        let name = match &field.ident {
            Some(name) => name,
            None if fields.len() == 1 => {
                return Ok((quote!(Self(#read)), quote!(#write(&self.0, w))));
            }
            None => return Err(Error::new_spanned(field, "name the fields")),
        };
        reads.push(match marks.has_default {
            true => quote!(#name: if r.step(&mut left) { #read } else { Default::default() }),
            false => quote!(#name: { r.step(&mut left); #read }),
        });
        writes.push(quote!(if #place < length { #write(&self.#name, w); }));
        length = match is_option(&field.ty) {
            true => quote!(if self.#name.is_some() { #place + 1 } else { #length }),
            false => quote!(#place + 1),
        };
    }
    let read = quote! {
        let mut left = r.open();
        let value = Self { #(#reads),* };
        r.close(left);
        value
    };
    Ok((read, quote!(let length = #length; w.array(length); #(#writes)*)))
}

fn choice(data: &DataEnum) -> syn::Result<(TokenStream, TokenStream)> {
    let names: Vec<_> = data.variants.iter().map(|variant| &variant.ident).collect();
    let numbers = data.variants.iter().map(|variant| Ok(Marks::of(&variant.attrs)?.number));
    let (numbers, stand_in) = (numbers.collect::<syn::Result<Vec<_>>>()?, names.first());
    let read =
        quote!(match r.u64() { #(#numbers => Self::#names,)* _ => r.refuse(Self::#stand_in) });
    Ok((read, quote!(w.u64(match self { #(Self::#names => #numbers),* });)))
}

fn is_option(kind: &Type) -> bool {
    matches!(kind, Type::Path(kind) if kind.path.segments.last().is_some_and(|last| last.ident == "Option"))
}

impl Marks {
    fn of(attributes: &[Attribute]) -> syn::Result<Self> {
        let mut marks = Self::default();
        for attribute in attributes {
            if attribute.path().is_ident("n") {
                marks.number = Some(attribute.parse_args::<syn::LitInt>()?.base10_parse()?);
            } else if attribute.path().is_ident("cbor") {
                attribute.parse_nested_meta(|mark| {
                    match mark.path.to_token_stream().to_string().as_str() {
                        "n" => {
                            let number;
                            syn::parenthesized!(number in mark.input);
                            marks.number = Some(number.parse::<syn::LitInt>()?.base10_parse()?);
                        }
                        "default" => marks.has_default = true,
                        "with"
                            if mark.value()?.parse::<syn::LitStr>()?.value()
                                == "minicbor::bytes" =>
                        {
                            marks.is_bytes = true;
                        }
                        _ => return Err(mark.error("`Cbor` does not support this")),
                    }
                    Ok(())
                })?;
            }
        }
        Ok(marks)
    }
}
