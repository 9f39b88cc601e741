/* Forwards routine registration to Rust. The call also makes the linker keep the static library. */

void R_init_lagom_extendr(void *dll);

void R_init_lagom(void *dll) {
    R_init_lagom_extendr(dll);
}
