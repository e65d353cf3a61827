// What Debian's static libstdc++ takes from glibc and musl lacks. Bun throws no C++ exception, and its threads last.
extern "C" {
char __libc_single_threaded = 0;
int _dl_find_object(void*, void*) { return -1; }
int __cxa_thread_atexit_impl(void (*)(void*), void*, void*) { return 0; }
unsigned long getauxval(unsigned long);
unsigned long __getauxval(unsigned long type) { return getauxval(type); }
}
