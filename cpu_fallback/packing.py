"""Packs a launch's arguments into one block of 64-bit words.

Python would take a microsecond for each, and a small image is hundreds of launches of some twenty. So this is compiled
code, which calls only CPython's stable interface.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from string import Template
from typing import Any

import numpy as np

from cpu_fallback import machine
from cpu_fallback.kinds import PACKED, WIDEST

_OWN = object.__basicsize__ // 8  # an object's first word after its type
# numpy's ABI fixes the words of an array, and that of a dtype which holds its kind, code, byte order and number.
WORDS = {
    "type": _OWN - 1,
    "scalar": _OWN,
    "letters": _OWN + 1,
    "data": _OWN,
    "axes": _OWN + 1,
    "shape": _OWN + 2,
    "strides": _OWN + 3,
    "dtype": _OWN + 5,
    "flags": _OWN + 6,
}
_TYPES = int, bool, float, tuple, np.ndarray, np.generic
_CODE = """
declare i64 @PyTuple_Size(ptr)
declare ptr @PyTuple_GetItem(ptr, i64)
declare i32 @PyType_IsSubtype(ptr, ptr)
declare i64 @PyLong_AsLongLong(ptr)
declare double @PyFloat_AsDouble(ptr)
declare ptr @PyBytes_FromStringAndSize(ptr, i64)
declare ptr @Py_BuildValue(ptr, ...)
declare i64 @llvm.umin.i64(i64, i64)
@pair = private constant [5 x i8] c"(NN)\\00"

; A list is its words and their number. One that has no words only counts.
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

define internal i64 @word(ptr %object, i64 %k) {
  %at = getelementptr i64, ptr %object, i64 %k
  %word = load i64, ptr %at
  ret i64 %word
}

define internal ptr @part(ptr %object, i64 %k) {
  %word = call i64 @word(ptr %object, i64 %k)
  %part = inttoptr i64 %word to ptr
  ret ptr %part
}

define internal i1 @is_a(ptr %type, ptr %base) {
  %answer = call i32 @PyType_IsSubtype(ptr %type, ptr %base)
  %is = icmp ne i32 %answer, 0
  ret i1 %is
}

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
  %told = call i64 @llvm.umin.i64(i64 %last, i64 %wide)
  call void @put(ptr %key, i64 %told)
  br label %done
done:
  ret void
}

; A number lies at the start of its word. An array's word is the address of its object.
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

; Fills the lists from their starts.
define internal void @fill(ptr %head, ptr %args, ptr %block, ptr %block_words, ptr %key, ptr %key_words) {
  %new_block = insertvalue {ptr, i64} zeroinitializer, ptr %block_words, 0
  %new_key = insertvalue {ptr, i64} zeroinitializer, ptr %key_words, 0
  store {ptr, i64} %new_block, ptr %block
  store {ptr, i64} %new_key, ptr %key
  call void @walk_all(ptr %head, i1 true, ptr %block, ptr %key)
  call void @walk_all(ptr %args, i1 false, ptr %block, ptr %key)
  ret void
}

define internal ptr @bytes(ptr %words, i64 %count) {
  %size = mul i64 %count, 8
  %bytes = call ptr @PyBytes_FromStringAndSize(ptr %words, i64 %size)
  ret ptr %bytes
}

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
def packer(
    store: Callable[[str, Callable[[], bytes]], bytes],
) -> Callable[[tuple[int, ...], tuple[Any, ...]], tuple[bytes, bytes]]:
    """A function of some indices and the arguments. It returns their block, and a key.

    Arguments with equal keys have equal `kinds_of`, for as long as their types exist.
    """
    text = Template(_CODE).substitute(WORDS, packed=PACKED, widest=WIDEST)
    types = {f"type_{kind.__name__}": id(kind) for kind in _TYPES}
    text += "".join(f"@{name} = external global i8\n" for name in types)
    calls = {name: ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in re.findall(r"@(Py\w+)", text)}
    machine.provide(types | calls)
    code = store(machine.name_for("pack", text), lambda: machine.compiled(text, level=1))
    return machine.loaded(code, pack=ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object))["pack"]
