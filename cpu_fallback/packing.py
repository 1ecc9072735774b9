"""Pack a launch's arguments into one block of 64-bit words.

This is compiled code, because a small image is hundreds of launches of some twenty arguments, and Python would pack
them while it holds the GIL. It calls only CPython's stable interface, and reads only fields that numpy's ABI fixes.

One walk over the arguments fills two lists of words. The *block* holds their values. The *key* holds their types and
layouts, and so selects the compiled loop. The walk runs twice: to count the words, and to store them.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from string import Template

import numpy as np

from cpu_fallback import machine
from cpu_fallback.kinds import CONTIGUOUS_AND_ALIGNED, MAX_NARROW_COLUMNS

Packer = Callable[[tuple[int, ...], tuple[object, ...]], tuple[bytes, bytes]]
_HEADER_WORDS = object.__basicsize__ // 8  # of every Python object; the last is its type
# Offsets in words. "scalar" is a numpy scalar's value, and "letters" holds a dtype's kind, code, byte order and number.
# The rest are the fields of an array.
WORD_OFFSETS = {
    "type": _HEADER_WORDS - 1,
    "scalar": _HEADER_WORDS,
    "letters": _HEADER_WORDS + 1,
    "data": _HEADER_WORDS,
    "axes": _HEADER_WORDS + 1,
    "shape": _HEADER_WORDS + 2,
    "strides": _HEADER_WORDS + 3,
    "dtype": _HEADER_WORDS + 5,
    "flags": _HEADER_WORDS + 6,
}
_KNOWN_TYPES = int, bool, float, tuple, np.ndarray, np.generic
_PACKER_IR = """
declare i64 @PyTuple_Size(ptr)
declare ptr @PyTuple_GetItem(ptr, i64)
declare i32 @PyType_IsSubtype(ptr, ptr)
declare i64 @PyLong_AsLongLong(ptr)
declare double @PyFloat_AsDouble(ptr)
declare ptr @PyBytes_FromStringAndSize(ptr, i64)
declare ptr @Py_BuildValue(ptr, ...)
declare i64 @llvm.umin.i64(i64, i64)
@pair = private constant [5 x i8] c"(NN)\\00"

; Append a word to a list, which is a pointer and a count. A list with a null pointer only counts.
define internal void @put(ptr %list, i64 %word) {
  %count_at = getelementptr i64, ptr %list, i64 1
  %words = load ptr, ptr %list
  %count = load i64, ptr %count_at
  %more = add i64 %count, 1
  store i64 %more, ptr %count_at
  %counts = icmp eq ptr %words, null
  br i1 %counts, label %done, label %store
store:
  %place = getelementptr i64, ptr %words, i64 %count
  store i64 %word, ptr %place
  br label %done
done:
  ret void
}

; Read word k of an object.
define internal i64 @word(ptr %object, i64 %k) {
  %at = getelementptr i64, ptr %object, i64 %k
  %word = load i64, ptr %at
  ret i64 %word
}

; Read word k of an object, as a pointer.
define internal ptr @part(ptr %object, i64 %k) {
  %word = call i64 @word(ptr %object, i64 %k)
  %part = inttoptr i64 %word to ptr
  ret ptr %part
}

; Test whether a type is a subtype of another.
define internal i1 @is_a(ptr %type, ptr %base) {
  %answer = call i32 @PyType_IsSubtype(ptr %type, ptr %base)
  %is = icmp ne i32 %answer, 0
  ret i1 %is
}

; Append an array's dtype, dimensions and flags to the key, and its last axis as far as `kinds_of` can depend on it.
define internal void @describe(ptr %array, ptr %key) {
  %dtype = call ptr @part(ptr %array, i64 $dtype)
  %letters = call i64 @word(ptr %dtype, i64 $letters)
  %padded_axes = call i64 @word(ptr %array, i64 $axes)
  %axes = and i64 %padded_axes, 255
  %flags = call i64 @word(ptr %array, i64 $flags)
  %packed = and i64 %flags, $packed
  call void @put(ptr %key, i64 %letters)
  call void @put(ptr %key, i64 %axes)
  call void @put(ptr %key, i64 %packed)
  %axis = sub i64 %axes, 1
  %is_flat = icmp ult i64 %axis, 2
  br i1 %is_flat, label %width, label %done
width:
  %shape = call ptr @part(ptr %array, i64 $shape)
  %last = call i64 @word(ptr %shape, i64 %axis)
  %widest = mul i64 %axis, $widest
  %wide = add i64 %widest, 1
  %capped = call i64 @llvm.umin.i64(i64 %last, i64 %wide)
  call void @put(ptr %key, i64 %capped)
  br label %done
done:
  ret void
}

; Append one value to the block, and its type to the key. A number lies at the start of its word. An array's word is
; the address of its object. An index is always an integer, so its type is left out.
define internal void @walk(ptr %value, i1 %is_index, ptr %block, ptr %key) {
  br i1 %is_index, label %int, label %any
any:
  %type = call ptr @part(ptr %value, i64 $type)
  %type_word = ptrtoint ptr %type to i64
  call void @put(ptr %key, i64 %type_word)
  %is_int = icmp eq ptr %type, @type_int
  %is_bool = icmp eq ptr %type, @type_bool
  %is_whole = or i1 %is_int, %is_bool
  br i1 %is_whole, label %int, label %not_int
int:
  %whole = call i64 @PyLong_AsLongLong(ptr %value)
  call void @put(ptr %block, i64 %whole)
  ret void
not_int:
  %is_float = icmp eq ptr %type, @type_float
  br i1 %is_float, label %float, label %not_float
float:
  %double = call double @PyFloat_AsDouble(ptr %value)
  %single = fptrunc double %double to float
  %bits = bitcast float %single to i32
  %bits_word = zext i32 %bits to i64
  call void @put(ptr %block, i64 %bits_word)
  ret void
not_float:
  %is_array = call i1 @is_a(ptr %type, ptr @type_ndarray)
  br i1 %is_array, label %array, label %not_array
array:
  %address = ptrtoint ptr %value to i64
  call void @put(ptr %block, i64 %address)
  call void @describe(ptr %value, ptr %key)
  ret void
not_array:
  %is_tuple = call i1 @is_a(ptr %type, ptr @type_tuple)
  br i1 %is_tuple, label %tuple, label %not_tuple
tuple:
  call void @walk_all(ptr %value, i1 false, ptr %block, ptr %key)
  ret void
not_tuple:
  %is_scalar = call i1 @is_a(ptr %type, ptr @type_generic)
  br i1 %is_scalar, label %scalar, label %other
scalar:
  %own = call i64 @word(ptr %value, i64 $scalar)
  call void @put(ptr %block, i64 %own)
  ret void
other:
  ret void
}

; Append each item of a tuple.
define internal void @walk_all(ptr %tuple, i1 %is_index, ptr %block, ptr %key) {
start:
  %count = call i64 @PyTuple_Size(ptr %tuple)
  call void @put(ptr %key, i64 %count)
  br label %look
look:
  %k = phi i64 [0, %start], [%next, %one]
  %more = icmp slt i64 %k, %count
  br i1 %more, label %one, label %done
one:
  %item = call ptr @PyTuple_GetItem(ptr %tuple, i64 %k)
  call void @walk(ptr %item, i1 %is_index, ptr %block, ptr %key)
  %next = add i64 %k, 1
  br label %look
done:
  ret void
}

; Fill both lists from their starts, with the indices in `head` and then the arguments.
define internal void @fill(ptr %head, ptr %args, ptr %block, ptr %block_words, ptr %key, ptr %key_words) {
  %new_block = insertvalue {ptr, i64} zeroinitializer, ptr %block_words, 0
  %new_key = insertvalue {ptr, i64} zeroinitializer, ptr %key_words, 0
  store {ptr, i64} %new_block, ptr %block
  store {ptr, i64} %new_key, ptr %key
  call void @walk_all(ptr %head, i1 true, ptr %block, ptr %key)
  call void @walk_all(ptr %args, i1 false, ptr %block, ptr %key)
  ret void
}

; Copy some words into a Python bytes object.
define internal ptr @bytes(ptr %words, i64 %count) {
  %size = mul i64 %count, 8
  %bytes = call ptr @PyBytes_FromStringAndSize(ptr %words, i64 %size)
  ret ptr %bytes
}

; Return the Python tuple (block, key).
define ptr @pack(ptr %head, ptr %args) {
  %block = alloca {ptr, i64}
  %key = alloca {ptr, i64}
  call void @fill(ptr %head, ptr %args, ptr %block, ptr null, ptr %key, ptr null)
  %block_count = call i64 @word(ptr %block, i64 1)
  %key_count = call i64 @word(ptr %key, i64 1)
  %block_words = alloca i64, i64 %block_count
  %key_words = alloca i64, i64 %key_count
  call void @fill(ptr %head, ptr %args, ptr %block, ptr %block_words, ptr %key, ptr %key_words)
  %block_bytes = call ptr @bytes(ptr %block_words, i64 %block_count)
  %key_bytes = call ptr @bytes(ptr %key_words, i64 %key_count)
  %both = call ptr (ptr, ...) @Py_BuildValue(ptr @pair, ptr %block_bytes, ptr %key_bytes)
  ret ptr %both
}
"""


@cache
def packer(code_cache: Callable[[str, Callable[[], bytes]], bytes]) -> Packer:
    """Return the function `pack(indices, args) -> (block, key)`.

    Arguments with equal keys have equal `kinds_of`, for as long as their types exist.
    """
    text = Template(_PACKER_IR).substitute(WORD_OFFSETS, packed=CONTIGUOUS_AND_ALIGNED, widest=MAX_NARROW_COLUMNS)
    type_addresses = {f"type_{known.__name__}": id(known) for known in _KNOWN_TYPES}
    text += "".join(f"@{name} = external global i8\n" for name in type_addresses)
    python_calls = re.findall(r"@(Py\w+)", text)
    machine.add_symbols(type_addresses)
    machine.add_symbols({name: ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in python_calls})
    code = code_cache(machine.code_name("pack", text), lambda: machine.compile_ir(text, level=1))
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)  # keeps the GIL
    return prototype(machine.load(code, ["pack"])["pack"])
